"""`cycleda serve` and `cycleda deploy`."""

import shlex
from pathlib import Path

from cycleda.base.times import format_duration
from cycleda.flows import precipitation_schedule, serving
from cycleda.flows.server import Api
from cycleda.settings.experiment import Experiment
from cycleda.settings.precipitation import Precipitation
from cycleda.store.precipitation import PrecipitationRun


def serve_and_announce(settings: Experiment | Precipitation, run: Path, port: int) -> None:
    def announce(api: Api) -> None:
        print(f"Serving {run}, {_schedule(settings)}. Ctrl-C stops.")
        if api.password_file:
            print(f"The UI's password is the line in {api.password_file}")
        print(f"Prefect's UI: {api.ui}", flush=True)

    if isinstance(settings, Precipitation):
        precipitation_schedule.serve(PrecipitationRun(run, settings), port, announce)
    else:
        serving.serve(settings, run, port, announce)


def deploy_and_announce(settings: Experiment | Precipitation, run: Path, pool: str) -> None:
    if isinstance(settings, Precipitation):
        api = precipitation_schedule.deploy(PrecipitationRun(run, settings), pool)
    else:
        api = serving.deploy(settings, run, pool)
    print(f"Deployed {run}, {_schedule(settings)}.")
    print(f"Keep a worker running: prefect worker start --pool {shlex.quote(pool)}")
    print(f"Prefect's UI: {api.ui}")


def _schedule(settings: Experiment | Precipitation) -> str:
    if isinstance(settings, Precipitation):
        return f"daily, {format_duration(settings.schedule.delay)} after each day's end"
    every, delay = format_duration(settings.interval), format_duration(settings.schedule.start_delay)
    return f"every {every}, {delay} after each cycle's time"
