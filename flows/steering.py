"""Holding, releasing and skipping from forms in Prefect's UI, and the wait of a run that is held.

Deployments on users' servers name this module, its flows and their parameters. The forms do not take the run's lock.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from prefect import flow, get_run_logger
from prefect.client.orchestration import get_client
from prefect.exceptions import ObjectNotFound
from prefect.runtime import flow_run
from prefect.states import Completed, Running, State

from cycleda.base.errors import RunError
from cycleda.base.times import cycle_name
from cycleda.flows.runtime.history import sanitize_name
from cycleda.flows.runtime.overview import publish_grid
from cycleda.flows.runtime.repeating import best_effort
from cycleda.store import steering
from cycleda.store.controls import controls_folder, read_hold
from cycleda.store.lock import lock_holder, write_lock
from cycleda.store.run import experiment_of
from cycleda.store.steering import Hold, Skip

_BY = "Prefect's UI"
_POLL_SECONDS = 1


def _name_form() -> str:
    request, verb = flow_run.parameters.get("request", {}), str(flow_run.flow_name).removeprefix("cycleda-")
    name = experiment_of(Path(flow_run.parameters["run"])).name
    return sanitize_name(f"{name} {verb} {dict(request).get('cycle', '')}".strip())


@flow(name="cycleda-hold", flow_run_name=_name_form, persist_result=False)
def hold(run: str, request: Hold = Hold()) -> State:  # noqa: B008
    """Start no further cycle until the run is released."""
    return _confirm(Path(run), request.apply(Path(run), _BY))


@flow(name="cycleda-release", flow_run_name=_name_form, persist_result=False)
def release(run: str) -> State:
    """Let a held run go on."""
    waiting = lock_holder(controls_folder(folder := Path(run)))
    return _confirm(folder, steering.release(folder), catch_up=not waiting)


@flow(name="cycleda-skip", flow_run_name=_name_form, persist_result=False)
def skip(run: str, request: Skip) -> State:
    """Let one cycle go without its analysis, so that it does not block the rest."""
    return _confirm(Path(run), request.apply(Path(run), _BY), catch_up=True)


FORMS = (
    (hold, "Choose Custom run, and give a reason. Without a cycle, it holds before the next."),
    (release, "Run this to let a held run go on."),
    (skip, "Choose Custom run, and name the cycle that goes without its analysis."),
)


def await_release(run: Path, announce: Callable[[str], object]) -> bool:
    """Wait while a run is held. The caller has given up the run's lock, so that earlier cycles can be redone meanwhile.

    Args:
        run: The run directory.
        announce: Is told of the hold.

    Returns:
        Whether the caller should go on. Only one process waits, so that a schedule does not pile them up.
    """
    if not (order := read_hold(run)):
        return True
    held = f"{run} is held from cycle {cycle_name(order.cycle)}, {str(order).rstrip('.')}."
    with ExitStack() as stack:
        try:
            stack.enter_context(write_lock(controls_folder(run)))
        except RunError:
            announce(f"{held} Once it is released, {lock_holder(controls_folder(run))} goes on with it.")
            return False
        announce(f"{held} Waiting for `cycleda release`.")
        _show_state(Running(name="Held", message=held))
        while read_hold(run):
            time.sleep(_POLL_SECONDS)
        _show_state(Running(message="It was released."))
    return True


def _show_state(state: State) -> None:
    if own := flow_run.id:
        with best_effort(), get_client(sync_client=True) as client:
            client.set_flow_run_state(own, state, force=True)


def _confirm(run: Path, message: str, catch_up: bool = False) -> State:
    """With `catch_up`, the schedule runs now, since its next time may be hours away."""
    get_run_logger().info(message)
    publish_grid(run)
    if catch_up:
        with get_client(sync_client=True) as client, suppress(ObjectNotFound):
            schedule = client.read_deployment_by_name(f"cycleda-scheduled/{sanitize_name(run.name)}")
            if schedule.parameters.get("run") == str(run):
                name = sanitize_name(f"{experiment_of(run).name} catch-up")
                client.create_flow_run_from_deployment(schedule.id, name=name)
    return Completed(message=message)
