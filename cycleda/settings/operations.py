"""Settings of where and when an experiment runs. None of them changes its numbers."""

from datetime import timedelta
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from cycleda.base.section import ANY_CASE, Section, SettingError
from cycleda.base.times import Duration

Word = Annotated[str, Field(pattern=r"^[\w.,:+@/-]+$")]
Line = Annotated[str, Field(pattern=r"^[^\n\r]*$")]
Blocks = tuple[Annotated[str, Field(pattern=r"^[a-z0-9-]+/[a-z0-9-]+$")], ...]


class Jobs(Section):
    """A pool of SLURM jobs that hold Dask workers."""

    partition: Word | None = None
    """By default, SLURM's default partition."""
    account: Word | None = None
    """By default, your default account."""
    cores: int = Field(1, ge=1)
    """Cores in each job."""
    workers_per_job: int = Field(1, ge=1)
    """Tasks that a job runs at once. Raise it with `cores` where jobs get whole nodes."""
    memory_gb: float = Field(4.0, gt=0)
    """Memory of each job."""
    walltime: Duration = Field(timedelta(hours=1), ge=timedelta(minutes=1))
    """The time limit of each job. Its workers retire shortly before, and a new job takes over."""
    max_jobs: int = Field(4, ge=1)
    """The most jobs queued or running at once."""
    prologue: tuple[str, ...] = ()
    """Shell lines that run before the workers start, such as `module load netcdf`."""
    directives: tuple[Line, ...] = ()
    """Further options for sbatch, such as --qos=normal."""


class Slurm(Jobs):
    """The jobs of `kind: slurm`."""

    interface: Word | None = None
    """The network interface that joins this machine to the nodes, such as ib0. By default, the host name's."""
    idle_time: Duration = Field(timedelta(minutes=5), ge=timedelta(seconds=5))
    """A job that has had no work for this long is given back."""
    analysis: Jobs | None = None
    """A pool of its own for the analysis. What it leaves unset is as above."""

    @model_validator(mode="before")
    @classmethod
    def _inherit(cls, given: object) -> object:
        if isinstance(given, dict) and isinstance(given.get("analysis"), dict):
            shared = {key: value for key, value in given.items() if key in Jobs.model_fields}
            return given | {"analysis": shared | given["analysis"]}
        return given


class ExecutorSettings(Section):
    """Where tasks run, and what happens when one fails."""

    kind: Annotated[Literal["inline", "local", "slurm"], ANY_CASE] = "local"
    """inline is one process with no server. local and slurm run under Prefect, on Dask workers."""
    workers: int | None = Field(None, ge=1, le=1024)
    """Worker processes of `kind: local`. By default one for each core, up to 8."""
    members_per_task: int | None = Field(None, ge=1)
    """By default cheap members are shared out evenly among the workers, and costly ones go one to a task."""
    analysis_tiles: int | None = Field(None, ge=1)
    """Bands of rows that the analysis is cut into. By default, one for every 32 million values of the ensemble."""
    retries: int = Field(2, ge=0, le=20)
    """How often a failed task is tried again. Members that succeeded are not repeated."""
    retry_delay: Duration = timedelta(seconds=2)
    """The wait before the first retry. It doubles each time."""
    timeout: Duration | None = Field(None, gt=timedelta(0))
    """The longest that one member's forecast, or another task, may take. By default there is no limit."""
    slurm: Slurm = Slurm()
    """The jobs of `kind: slurm`."""


class Schedule(Section):
    """When `cycleda serve` and `cycleda deploy` run each cycle."""

    cut_off: Duration = timedelta(hours=3)
    """How long after a cycle's time its observations are awaited."""
    delay: Duration | None = None
    """How long after its time a cycle starts; by default, at the cut-off. If earlier, it forecasts while it waits."""
    deadline: Duration | None = None
    """How long after its time a cycle is late unless it is done. By default, half an interval after the cut-off."""

    @model_validator(mode="after")
    def _check_delay(self) -> Self:
        if self.start_delay > self.cut_off:
            raise SettingError("delay", "it is later than schedule.cut_off. Shorten it, or leave it out.")
        if self.deadline is not None and self.deadline <= self.start_delay:
            raise SettingError("deadline", "no cycle would have started by then. It counts from the cycle's time.")
        return self

    @property
    def start_delay(self) -> timedelta:
        """How long after its time a cycle starts, with the default filled in."""
        return self.cut_off if self.delay is None else self.delay


class Retention(Section):
    """Which members stay on disk. Means, spreads, observations, feedback and scores always do."""

    keep_cycles: int | None = Field(None, ge=1)
    """The newest cycles that keep their members and can be redone. By default, all."""
    keep_every: int | None = Field(None, ge=1)
    """Every n-th older cycle keeps its analysis members too, so that a rerun can start just after it."""
    keep_history: int | None = Field(400, ge=1)
    """The newest cycles whose flow runs, logs and artifacts stay in Prefect's database. null keeps all."""
