"""Flow runs whose process has died."""

from pathlib import Path
from typing import Any

from prefect.client.schemas.filters import FlowFilter, FlowRunFilter
from prefect.context import FlowRunContext
from prefect.states import Crashed


def mark_abandoned_runs(run: Path) -> None:
    """Mark as Crashed the other flow runs of this directory that Prefect shows as Running.

    A flow whose process was killed stays Running for ever. The caller holds the lock, and so knows that it is not.
    """
    context = FlowRunContext.get()
    if context is None or context.flow_run is None:
        return
    client: Any = context.client
    flows = FlowFilter.model_validate({"name": {"any_": ["cycleda-cycle", "cycleda-cycles", "cycleda-verification"]}})
    running = FlowRunFilter.model_validate({"state": {"type": {"any_": ["RUNNING"]}}})
    for other in client.read_flow_runs(flow_filter=flows, flow_run_filter=running):
        if other.id != context.flow_run.id and other.parameters.get("run") == str(run):
            client.set_flow_run_state(other.id, Crashed(message="Its process was killed."), force=True)
