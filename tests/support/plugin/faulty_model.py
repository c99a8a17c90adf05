"""An outside model for tests: Lorenz-96 that logs each forecast, takes its time, and fails when told to."""

import json
import os
import time
from datetime import timedelta
from pathlib import Path

from cycleda.models.lorenz96 import Lorenz96


class Faulty(Lorenz96):
    kind: str = "faulty"
    control: str
    seconds: float = 0.0
    step_minutes: int = 360

    @property
    def time_step(self):
        return timedelta(minutes=self.step_minutes)

    def forecast(self, state, start, leads, perturbations):
        control, key = Path(self.control), repr(float(state["x"].values[0]))
        with (control / "calls").open("a") as calls:
            calls.write(f"{start:%Y%m%d%H} {key} {os.environ.get('SLURM_JOB_ID', 0)} {os.getpid()}\n")
        time.sleep(self.seconds)
        while (control / "hold").exists():
            time.sleep(0.05)
        result = super().forecast(state, start, leads, perturbations)
        fault = control / f"fault {key}"
        if not fault.exists():
            return result
        kind, times = json.loads(fault.read_text())
        if (control / "calls").read_text().count(f" {key} ") > times:
            return result
        if kind == "crash":
            raise RuntimeError("the model <b>crashed</b>")
        for _ in range(600 if kind == "slow" else 0):
            time.sleep(0.1)
        if kind == "hang":
            time.sleep(60)
        return [
            fields.copy(data={"x": fields["x"].values * {"nan": float("nan"), "absurd": 1e9}[kind]})
            for fields in result
        ]
