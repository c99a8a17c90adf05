"""One submission of a task: its name in Prefect's UI, its retries, and the meter of what it uses."""

import copy
import inspect
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from prefect import Task
from prefect.context import TaskRunContext

from cycleda.flows.runtime.prefect_internals import OUR_PREFIX
from cycleda.stages.forecasts import MembersFailed
from cycleda.stages.metering import Meter
from cycleda.store.run import Cycle
from cycleda.tasks.base import STEPS

_STAGES = {
    "observations": "observations",
    "skip": "observations",
    "analysis": "analysis",
    "long_forecast": "long forecast",
    **dict.fromkeys(("verification", "impact", "product"), "verification"),
}
"""The stage to which the tasks of a module in tasks/ count. The rest are forecasts."""


@dataclass
class TaskCall:
    """Stands in for a task's function. It travels to a worker as little more than the task's name.

    Attributes:
        task: A function decorated with `tasks.base.step`.
        label: Names the task run, such as "forecast members 1-10" or "update tile 3".
        delays: The seconds before each retry.
        meter: Records each attempt, if the task belongs to a cycle.
    """

    task: Task[..., Any]
    label: str
    delays: list[float]
    meter: Meter | None

    @classmethod
    def of(cls, task: Task[..., Any], arguments: Sequence[Any], delays: list[float], cores: int) -> "TaskCall":
        """Describe a call with these arguments, which is submitted now to a worker with this many cores."""
        label, meter = _label(task.name, arguments[-1], list(inspect.signature(task.fn).parameters)[-1]), None
        if isinstance(cycle := getattr(arguments[0], "cycle", arguments[0]), Cycle):
            stage = _STAGES.get(task.fn.__module__.rpartition(".")[2], "forecast")
            members = list(arguments[-1]) if task.name in ("forecast members", "forecast from members") else []
            meter = Meter((cycle.next if cycle.index < 0 else cycle).files, stage, label, members, cores)
        return cls(task, label, delays, meter)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        self._rename(self.label)
        try:
            with self.meter.attempt() if self.meter else nullcontext():
                return self.task.fn(*arguments, **named)
        except MembersFailed as failure:
            if self.meter and len(self.meter.members) > 1:
                self._rename(f"{self.label}: {describe_numbers('member', list(failure.causes))} failed")
            raise

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.task.fn)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickling a Task copies its function's code, which takes longer than a cheap forecast."""
        if STEPS.get(self.task.name) is not self.task:
            return TaskCall, (self.task, self.label, self.delays, self.meter)
        return _restore, (self.task.fn.__module__, self.task.name, self.label, self.delays, self.meter)

    def as_task(self) -> Task[..., Any]:
        """Return a Prefect task that makes this call, and retries it."""
        task = copy.copy(self.task)
        task.fn, task.task_key, task.task_run_name = self, OUR_PREFIX + task.name, self.label
        task.retries, task.retry_delay_seconds = len(self.delays), self.delays
        return task

    def _rename(self, name: str) -> None:
        if context := TaskRunContext.get():
            context.task_run.name = name


def describe_numbers(noun: str, numbers: Sequence[Any]) -> str:
    """Name some members or the like in few words: "member 3", "members 1-10" or "members 1, 3 ... 19"."""
    if len(numbers) == 1:
        return f"{noun} {numbers[0]}"
    if isinstance(numbers[0], int) and list(numbers) == list(range(numbers[0], numbers[0] + len(numbers))):
        return f"{noun}s {numbers[0]}-{numbers[-1]}"
    listed = ", ".join(map(str, numbers)) if len(numbers) <= 4 else f"{numbers[0]}, {numbers[1]} ... {numbers[-1]}"
    return f"{noun}s {listed}"


def _label(name: str, last: Any, parameter: str) -> str:
    """A task's last argument says which share of a stage it takes."""
    if parameter == "part" and isinstance(last, int):
        return f"{name} {last + 1}"
    if parameter in ("part", "members", "starts") and last and name not in ("verify members", "estimate impact"):
        return describe_numbers(name[:-1] if name.endswith("members") else f"{name}, member", last)
    return name


def _restore(module: str, name: str, *rest: Any) -> TaskCall:
    import_module(module)
    return TaskCall(STEPS[name], *rest)
