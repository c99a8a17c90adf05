"""`cycleda serve` and `cycleda deploy`."""

import shlex
from pathlib import Path

from cycleda.base.times import format_duration
from cycleda.cli.running import stoppable
from cycleda.flows.server import Api
from cycleda.flows.serving import deploy, serve
from cycleda.settings.experiment import Experiment


def serve_experiment(experiment: Experiment, run: Path, port: int) -> None:
    def announce(api: Api) -> None:
        print(f"Serving {run}, {_schedule(experiment)}. Ctrl-C stops.")
        if api.password_file:
            print(f"The UI's password is the line in {api.password_file}")
        print(f"Prefect's UI: {api.ui}", flush=True)

    with stoppable("Serve it again, and it catches up."):
        serve(experiment, run, port, announce)


def deploy_experiment(experiment: Experiment, run: Path, pool: str) -> None:
    api = deploy(experiment, run, pool)
    print(f"Deployed {run}, {_schedule(experiment)}.")
    print(f"Keep a worker running: prefect worker start --pool {shlex.quote(pool)}")
    print(f"Prefect's UI: {api.ui}")


def _schedule(experiment: Experiment) -> str:
    every, delay = format_duration(experiment.interval), format_duration(experiment.schedule.start_delay)
    return f"every {every}, {delay} after each cycle's time"
