"""Keeping watch over a directory: noting troubles, telling of them, and clearing up after a process that died.

`inspect_run` does all of that from the directory's files, so it does not matter who calls it, or how often:

    who                                   when
    every process at work on the run      as it starts, every 15 s, and as it ends
    its sentinel, a shell that waits      as soon as that process dies
    `cycleda serve`                       every 15 s
    the standby run (standby.py)          if the sentinel died too, as in a reboot, and at a deadline

If the worker is dead as well, the server tells that by an automation (notifications.py).
"""

import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from uuid import UUID

import httpx
from prefect.context import FlowRunContext
from prefect.settings import get_current_settings

from cycleda.base.errors import InputError, RunError
from cycleda.base.times import format_time
from cycleda.flows.runtime import standby
from cycleda.flows.runtime.dead_runs import mark_dead_runs, read_if_cancelled
from cycleda.flows.runtime.history import name_waiting_runs
from cycleda.flows.runtime.notifications import deliver_messages, load_block
from cycleda.flows.runtime.overview import publish_grid
from cycleda.flows.runtime.prefect_internals import retry_first_connections
from cycleda.flows.runtime.repeating import best_effort, repeating
from cycleda.flows.runtime.server import running_api
from cycleda.flows.runtime.slurm.commands import cancel_leftover_jobs
from cycleda.stages.troubles import Survey, Trouble, mask_numbers, read_recipients, survey_run, update_alarms
from cycleda.store.alarms import edit_alarms, read_alarms
from cycleda.store.layout import EXPERIMENT
from cycleda.store.lock import lock_holder
from cycleda.store.presence import Presence, list_presences

INSPECTION_SECONDS = 15
MAX_CRASHES = 3  # with no cycle done in between; after that, only the schedule's own ticks try again
MAX_OUTBOX = 100  # undelivered messages, the newest


@dataclass
class Attendance:
    """This process's watch over a directory.

    Attributes:
        presence: How other processes see it.
        worked: Set this to False if the process ends without having tried the work, which is then no recovery.
    """

    presence: Presence
    worked: bool = True


_attendances: dict[Path, Attendance] = {}


def inspect_run(
    run: Path, events: Sequence[Trouble] = (), succeeded: bool = False, echo: bool = True, online: bool = True
) -> Survey:
    """Tell what is new about a directory, and clear up after any process that died at it.

    Its jobs are cancelled, its flow runs are marked as Crashed, and a scheduled run is started in its place.

    Args:
        run: The directory, whose lock is not needed.
        events: Troubles that its files do not show.
        succeeded: Whether a run has just done all that it was asked.
        echo: Whether to print the messages too.
        online: Whether Prefect points at a server. Messages that cannot be sent wait for the next inspection.
    """
    with edit_alarms(run) as book:
        survey, (alive, dead) = survey_run(run), list_presences(run)
        deaths = {one: (online and _describe_cancellation(one)) or _describe_crash(one) for one in dead}
        messages = update_alarms(book, survey, [*events, *deaths.values()], succeeded)
        blocks, seen = read_recipients(run), f"Seen at {format_time(datetime.now(UTC))} in {run}"
        book.outbox += [[block, subject, f"{body}\n{seen}"] for subject, body in messages for block in blocks]
        book.outbox = [message for message in book.outbox if message[0] in blocks][-MAX_OUTBOX:]
        book.save()
        for presence in dead:
            presence.remove(run)
    for subject, body in messages if echo else ():
        with suppress(OSError):
            print(f"{subject}. {' '.join(body.splitlines())}", file=sys.stderr, flush=True)
    if dead:
        cancel_leftover_jobs(run, unless=lambda: bool(lock_holder(run)))
    if online:
        deliver_messages(run)
        with best_effort():
            resumes = any(death.kind == "crash" for death in deaths.values()) and not _keeps_crashing(run)
            for schedule in {presence.schedule for presence in dead} - {"", *(other.schedule for other in alive)}:
                standby.set_standby(UUID(schedule), datetime.now(UTC) if resumes else survey.next_deadline)
            mark_dead_runs(run, [presence.flow_run for presence in dead])
            name_waiting_runs(run)
        if messages and (run / EXPERIMENT).exists():
            publish_grid(run)
    return survey


def report_trouble(run: Path, trouble: Trouble) -> None:
    """Tell at once of a trouble that the directory's files do not show, if this process keeps watch over it."""
    if attendance := _attendances.get(run):
        with best_effort():
            inspect_run(run, [trouble], echo=bool(attendance.presence.flow_run))


@contextmanager
def attend(run: Path, due: datetime | None = None) -> Iterator[Attendance]:
    """Keep watch over a directory during the block, and tell how the block ended. Prefect must point at a server.

    Args:
        run: The directory. If this process is watching it already, nothing more is done.
        due: For a run of the scheduled deployment, the time up to which it does the work. It then keeps the standby.
    """
    if run in _attendances:
        yield _attendances[run]
        return
    context = FlowRunContext.get()
    deployed = context.flow_run if context and context.flow_run and context.flow_run.deployment_id else None
    schedule = str(deployed.deployment_id) if deployed and due else ""
    presence = Presence(str(deployed.id) if deployed else "", schedule, due.timestamp() if due else 0.0)
    attendance = Attendance(presence)

    def inspect() -> None:
        inspect_run(run, echo=bool(deployed))

    def put_off_standby() -> None:
        if schedule and not _keeps_crashing(run):
            standby.set_standby(UUID(schedule), datetime.now(UTC) + standby.LEAD)

    retry_first_connections()
    with ExitStack() as stack:
        sentinel = stack.enter_context(_start_sentinel(run))
        stack.enter_context(presence.hold(run))
        _attendances[run] = attendance
        stack.callback(_attendances.pop, run)
        ending: BaseException | None = None
        try:
            for action in (inspect, put_off_standby, lambda: _preload_blocks(run)):
                with best_effort():
                    action()
            with repeating(inspect, INSPECTION_SECONDS), repeating(put_off_standby, standby.RENEWAL_SECONDS):
                yield attendance
        except BaseException as error:
            ending = error
            raise
        finally:
            if (events := _describe_ending(presence, ending)) is not None:
                with best_effort():
                    _conclude(run, presence, events, ending is None and attendance.worked, _is_server_fault(ending))
                presence.remove(run)
                sentinel.kill()


def _describe_ending(presence: Presence, error: BaseException | None) -> list[Trouble] | None:
    """Return what to tell beyond what the files show, or None if the ending is to count as a crash."""
    if isinstance(error, Exception):
        text = str(error) if isinstance(error, InputError | RunError | OSError) else f"{type(error).__name__}: {error}"
        return [Trouble("error", mask_numbers(text), "the run failed", text)]
    if error is None or not presence.flow_run:  # whoever stopped the command knows of it
        return []
    return [cancellation] if (cancellation := _describe_cancellation(presence)) else None


def _describe_cancellation(presence: Presence) -> Trouble | None:
    """A worker kills a cancelled run that takes over 30 s to stop. That is no crash, and nothing should restart it."""
    with best_effort():
        if presence.flow_run and (cancelled := read_if_cancelled(UUID(presence.flow_run))):
            text = "The schedule goes on with its next run. To stop it for longer, hold it."
            return Trouble("cancel", presence.id, f"the run {cancelled.name} was cancelled", text)
    return None


def _conclude(run: Path, presence: Presence, events: list[Trouble], succeeded: bool, retry_soon: bool) -> None:
    survey = inspect_run(run, succeeded=succeeded, echo=bool(presence.flow_run))
    told = [alarm for alarm in read_alarms(run).open if alarm.kind in ("failed", "verification")]
    cycles = [item.partition(" ")[0] for alarm in told for item in alarm.items]
    if events := [event for event in events if not any(f"cycle {cycle}" in event.text for cycle in cycles)]:
        inspect_run(run, events, echo=bool(presence.flow_run))
    if presence.schedule:
        presence.remove(run)  # first, or of two runs that end together each would leave the standby to the other
        if not any(other.schedule for other in list_presences(run)[0]):
            time = datetime.now(UTC) + standby.LEAD if retry_soon else survey.next_deadline
            standby.set_standby(UUID(presence.schedule), time)
        if succeeded and survey.is_complete:
            standby.switch_schedule(UUID(presence.schedule), active=False)


def _is_server_fault(error: BaseException | None) -> bool:
    """Whether a failure came from a request to Prefect's server, and so says nothing about the work."""
    if isinstance(error, httpx.HTTPError):
        with suppress(RuntimeError):  # it has no request
            return str(error.request.url).startswith(str(get_current_settings().api.url))
    return error is not None and _is_server_fault(error.__cause__)


def _describe_crash(presence: Presence) -> Trouble:
    text = f"Its {presence.process} was killed, or that host went down. Finished work is kept."
    return Trouble("crash", presence.id, "a run crashed", text)


def _keeps_crashing(run: Path) -> bool:
    return sum(alarm.kind == "crash" for alarm in read_alarms(run).open) >= MAX_CRASHES


def _preload_blocks(run: Path) -> None:
    for slug in read_recipients(run):
        with suppress(LookupError):
            load_block(slug)


@contextmanager
def _start_sentinel(run: Path) -> Iterator["subprocess.Popen[bytes]"]:
    """A shell that runs this module once its input closes, as it does when this process dies, unless it is killed."""
    command = ["sh", "-c", 'read -r _; exec "$@"', "sh", sys.executable, "-P", "-m", __name__, str(run)]
    quiet = subprocess.DEVNULL
    sentinel = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True)
    try:
        yield sentinel
    finally:
        assert sentinel.stdin
        sentinel.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            sentinel.wait(0.1)


if __name__ == "__main__":
    with running_api(folder := Path(sys.argv[1])) as api, best_effort():
        inspect_run(folder, online=api is not None)
