"""The flow that Prefect starts to map each day when it is due. Deployments on users' servers name this module."""

import warnings
from contextlib import nullcontext
from datetime import UTC, datetime, timedelta
from pathlib import Path

from prefect import flow, get_run_logger
from prefect.runtime import flow_run

from cycleda.base.accounting import InputNote
from cycleda.base.errors import InputWarning
from cycleda.base.times import format_duration
from cycleda.flows.precipitation import locked_maps, update_maps
from cycleda.flows.runtime.history import name_scheduled_run, prune_history
from cycleda.flows.runtime.launch import require_workers
from cycleda.flows.runtime.repeating import best_effort
from cycleda.flows.runtime.reporting import publish_table
from cycleda.flows.runtime.serving import ScheduledRun, scheduled_time, take_turn
from cycleda.report.precipitation import write_gauge_report
from cycleda.settings.operations import Retention
from cycleda.settings.precipitation import Precipitation
from cycleda.stages.late_data import tolerate_outage
from cycleda.stages.precipitation_plan import plan_maps, read_gauges
from cycleda.store.lock import lock_holder
from cycleda.store.precipitation import RECORD, PrecipitationRun


def _name_scheduled_run() -> str:
    return name_scheduled_run(Path(flow_run.parameters["run"]), scheduled_time())


@flow(name="cycleda-precip", flow_run_name=_name_scheduled_run, persist_result=False)
def scheduled(run: str) -> None:
    """Map the day that was due at the scheduled time, and any earlier one that is not done or has new gauges."""
    take_turn(Path(run), lambda: _map_due_days(Path(run)))
    with best_effort():
        prune_history(Path(run), Retention().keep_history)


def _map_due_days(run: Path) -> None:
    log = get_run_logger()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", InputWarning)
        warnings.simplefilter("default", InputNote)
        warnings.showwarning = lambda message, *_, **__: log.warning(str(message))
        maps = PrecipitationRun.opened(run)
        if not (due := maps.settings.days(scheduled_time())):
            return
        require_workers(maps.settings.executor)
        days, mapped = update_maps(maps, plan_maps(maps.settings, due))
        log.info(f"Mapped {mapped} days.")
        if days and len(scores := write_gauge_report(maps, days).scores):
            rows = scores.round(3).astype(str).to_dict("records")
            with best_effort():
                publish_table(run, "gauge-scores", rows, f"Cross-validation up to {days[-1]}")


def schedule_maps(settings: Precipitation, run: Path) -> ScheduledRun:
    """Describe the daily deployment of a directory of maps. Input that is there is checked now, and not at night."""
    maps, delay = PrecipitationRun(run, settings), settings.schedule.delay
    with tolerate_outage((run / "maps").exists()):
        if days := settings.days(datetime.now(UTC)):
            for _ in read_gauges(settings, plan_maps(settings, days)):
                pass
    is_recorded = lock_holder(run) and (run / RECORD).exists() and PrecipitationRun.opened(run) == maps
    lock = nullcontext() if is_recorded else locked_maps(maps)  # so that it can start beside a run that is going on
    first, wording = settings.end_of(settings.start) + delay, f"daily, {format_duration(delay)} after each day's end"
    return ScheduledRun(run, settings.executor, lock, scheduled, first, timedelta(days=1), wording, settings.notify)
