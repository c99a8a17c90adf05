"""The workflows: which tasks run, and in what order. Start with cycle.py. The plumbing is in runtime/."""

import cycleda.tasks  # noqa: F401  (turns telemetry off before Prefect loads)
