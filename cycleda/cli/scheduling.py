"""`cycleda serve` and `cycleda deploy`. Prefect loads only after the file."""

import shlex
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from cycleda.base.errors import InputError
from cycleda.settings.kinds import load_settings
from cycleda.settings.precipitation import Precipitation
from cycleda.settings.sets import ExperimentSet
from cycleda.store.sets import recorded_settings

if TYPE_CHECKING:
    from cycleda.flows.runtime.serving import Api, ScheduledRun


def serve(file: Path, overrides: list[str] | None, folder: Path, port: int) -> None:
    """Serve the cycles or daily maps that a file describes until stopped, and print where Prefect's UI is."""
    run = _load_schedule(file, overrides, folder)
    from cycleda.flows.runtime import serving

    def announce(api: "Api") -> None:
        print(f"Serving {folder}, {run.wording}. Ctrl-C stops.")
        if api.password_file:
            print(f"The UI's password is the line in {api.password_file}")
        print(f"Prefect's UI: {api.ui}", flush=True)

    serving.serve(run, port, announce)


def deploy(file: Path, overrides: list[str] | None, folder: Path, pool: str) -> None:
    """Deploy the cycles or daily maps that a file describes to a work pool, and print how to start its worker."""
    run = _load_schedule(file, overrides, folder)
    from cycleda.flows.runtime import serving

    api = serving.deploy(run, pool)
    print(f"Deployed {folder}, {run.wording}.")
    print(f"Keep a worker running: prefect worker start --pool {shlex.quote(pool)}")
    print(f"Prefect's UI: {api.ui}")


def _load_schedule(file: Path, overrides: list[str] | None, folder: Path) -> "ScheduledRun":
    settings = load_settings(file, overrides or (), partial(recorded_settings, folder))
    if isinstance(settings, ExperimentSet):
        remedy = "Name the base, or a run's own file."
        raise InputError(f"{file}: it is a set, and this command takes one experiment. {remedy}")
    from cycleda.flows.deployments import schedule_cycles
    from cycleda.flows.precipitation_schedule import schedule_maps

    return schedule_maps(settings, folder) if isinstance(settings, Precipitation) else schedule_cycles(settings, folder)
