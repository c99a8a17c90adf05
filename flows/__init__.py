"""Prefect flows: the order of things."""

import cycleda.tasks  # noqa: F401  (turns telemetry off before Prefect loads)
