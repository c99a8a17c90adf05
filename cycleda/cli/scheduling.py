"""`cycleda serve` and `cycleda deploy`."""

import shlex
from collections.abc import Callable
from functools import partial
from pathlib import Path

from cycleda.base.times import format_duration
from cycleda.cli.running import stoppable
from cycleda.flows.server import Api
from cycleda.flows.serving import deploy, serve
from cycleda.settings.experiment import Experiment


def serve_experiment(experiment: Experiment, run: Path, port: int) -> None:
    serve_announced(partial(serve, experiment, run, port), run, _schedule(experiment))


def deploy_experiment(experiment: Experiment, run: Path, pool: str) -> None:
    announce_deployed(deploy(experiment, run, pool), run, _schedule(experiment), pool)


def serve_announced(serving: Callable[[Callable[[Api], None]], None], run: Path, schedule: str) -> None:
    def announce(api: Api) -> None:
        print(f"Serving {run}, {schedule}. Ctrl-C stops.")
        if api.password_file:
            print(f"The UI's password is the line in {api.password_file}")
        print(f"Prefect's UI: {api.ui}", flush=True)

    with stoppable("Serve it again, and it catches up."):
        serving(announce)


def announce_deployed(api: Api, run: Path, schedule: str, pool: str) -> None:
    print(f"Deployed {run}, {schedule}.")
    print(f"Keep a worker running: prefect worker start --pool {shlex.quote(pool)}")
    print(f"Prefect's UI: {api.ui}")


def _schedule(experiment: Experiment) -> str:
    every, delay = format_duration(experiment.interval), format_duration(experiment.schedule.start_delay)
    return f"every {every}, {delay} after each cycle's time"
