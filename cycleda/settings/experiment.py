"""The schema of an experiment file."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializeAsAny, ValidationError, ValidationInfo, field_validator, model_validator

from cycleda.analysis.settings import AnalysisSettings
from cycleda.base.errors import did_you_mean
from cycleda.base.registry import validate_by_kind
from cycleda.base.section import ANY_CASE, Section, SettingError
from cycleda.base.times import Duration, Time, format_duration, format_time
from cycleda.grids.fields import STATE_BOUNDS
from cycleda.models import MODELS, Model
from cycleda.models.lorenz96 import Lorenz96
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.simulation import TwinSettings
from cycleda.perturbations.settings import PerturbationSettings
from cycleda.product.settings import ProductSettings
from cycleda.settings.operations import Blocks, ExecutorSettings, Retention, Schedule
from cycleda.verification.settings import VerificationSettings

MAX_CYCLES = 1_000_000

# Settings that may change between the starts of one run. All others are fixed by its first.
OPERATIONAL = (
    "name", "cycles", "executor", "schedule", "retention", "notify", "verification", "product",
    "ensemble.minimum", "observations.when_missing", "analysis.reanalysis.when_missing",
    "model.launcher", "model.allow_cfl",
)  # fmt: skip


class EnsembleSettings(Section):
    """The members."""

    size: int = Field(20, ge=1, le=2000)
    """The number of members. 3dvar needs only one, and so does hybrid with historical samples."""
    minimum: int | None = Field(None, ge=2)
    """With at least this many good forecasts a cycle goes on and replaces the rest. By default it needs them all."""

    @model_validator(mode="after")
    def _check_minimum(self) -> Self:
        if self.minimum and self.minimum > self.size:
            raise SettingError("minimum", f"it is more than the {self.size} members of ensemble.size. Lower it.")
        return self


class InitialSettings(Section):
    """Where the members start: in the model's own climate, or around a given state."""

    path: str | None = None
    """A gridded file with the state one interval before `start`. {time:%Y%m%d%H} stands for that time."""
    spread_factor: float = Field(1.0, gt=0, le=100)
    """The members are that state plus random draws from the static B, times this."""
    every: Duration | None = Field(None, gt=timedelta(0))
    """Partial cycling: this often after `start`, the members start afresh from such a file."""

    @model_validator(mode="after")
    def _check_path(self) -> Self:
        if self.every and not self.path:
            raise SettingError("path", "a cold start needs a state to start from. Name the files.")
        return self


class Experiment(Section):
    """One cycling experiment."""

    name: str = Field("experiment", min_length=1, max_length=100)
    """A title for reports and Prefect. By default, the file's name."""
    start: Time
    """The time of the first analysis, in UTC unless it names a zone."""
    cycles: int | None = Field(ge=1, le=MAX_CYCLES)
    """The number of analyses. null goes on up to the present."""
    interval: Duration = Field(timedelta(hours=6), ge=timedelta(minutes=1), le=timedelta(days=30))
    """The time between analyses."""
    seed: int = Field(1, ge=0)
    """Fixes every random number."""
    defaults: Annotated[Literal["auto", "fixed"], ANY_CASE] = Field("auto", exclude=True)
    """With real observations, auto chooses some keys for the model and grid, as `check` shows. fixed takes these."""
    model: SerializeAsAny[Model]
    """The forecast model, chosen by `kind`: speedy, lorenz96, cloud, wrf or command."""
    ensemble: EnsembleSettings = EnsembleSettings()
    """The members."""
    initial: InitialSettings = InitialSettings()
    """Where the members start."""
    perturbations: PerturbationSettings = PerturbationSettings()
    """Model error in the ensemble forecast."""
    twin: TwinSettings | None = None
    """Simulate the observations from a nature run."""
    observations: ObservationSettings = ObservationSettings()
    """Observations and their quality control."""
    analysis: AnalysisSettings = AnalysisSettings()
    """How observations correct the ensemble."""
    verification: VerificationSettings = VerificationSettings()
    """Long forecasts and their scores."""
    product: ProductSettings | None = None
    """Write CF netCDF on pressure levels as the cycles go. {} takes the defaults."""
    executor: ExecutorSettings = ExecutorSettings()
    """Where tasks run, and what happens when one fails."""
    schedule: Schedule = Schedule()
    """When scheduled cycles run."""
    retention: Retention = Retention()
    """Which members stay on disk."""
    notify: Blocks = ()
    """Prefect notification blocks, such as slack-webhook/on-call, that are told of each trouble and of its end."""

    @field_validator("product")
    @classmethod
    def _check_product(cls, product: ProductSettings | None, info: ValidationInfo) -> ProductSettings | None:
        if product and isinstance(info.data.get("model"), Lorenz96):
            raise ValueError("Lorenz-96 has no pressure levels, and so no product. Use the files of its cycles")
        return product

    @field_validator("model", mode="before")
    @classmethod
    def _by_kind(cls, given: Any) -> Any:
        return validate_by_kind(MODELS, Model, given)

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        interval, steps = format_duration(self.interval), f"the model's {format_duration(self.model.time_step)} steps"
        if self.interval % self.model.time_step or self.interval % timedelta(minutes=1):
            raise SettingError("interval", f"{interval} is not a whole number of {steps}.")
        if (slot := self.analysis.time_slot) and (slot % self.model.time_step or slot > self.interval):
            raise SettingError("analysis.time_slot", f"make it a whole number of {steps}, up to {interval}.")
        self.analysis.check_window(self.model, self.interval, self.observations.window)
        self.analysis.check_forecasts(self.model, self.interval)
        if self.twin and self.twin.every and self.twin.every % self.model.time_step:
            raise SettingError("twin.every", f"make it a whole number of {steps}.")
        history = self.analysis.history
        for key, span in (("initial.every", self.initial.every), ("analysis.history.lead", history and history.lead)):
            if span and span % self.interval:
                raise SettingError(key, f"make it a whole number of the {interval} between cycles.")
        if self.ensemble.size < self.analysis.needs.min_members:
            raise SettingError(
                "ensemble.size", f"{self.analysis.method} needs at least 2 members. Raise it, or use 3dvar."
            )
        self.verification.check(self.interval, self.ensemble.size)
        if not 1700 <= self.start.year <= 2200:
            raise SettingError("start", f"the year {self.start.year} is not between 1700 and 2200.")
        if off := (self.start - self.start.replace(hour=0, minute=0, second=0, microsecond=0)) % self.interval:
            nearest = " or ".join(format_time(self.start - off + step * self.interval) for step in (0, 1))
            cause = f"{format_time(self.start)} is off the {interval} grid of cycles"
            raise SettingError("start", f"{cause}. Use {nearest}.")
        if (self.cycles or 0) * self.interval > timedelta(days=365 * 5000):
            raise SettingError("cycles", "they would span more than 5,000 years. Ask for fewer.")
        if self.twin and self.observations.sources:
            raise SettingError(
                "twin", "simulated and real observations describe different weather. Remove one of them."
            )
        if not self.twin and not self.observations.sources and self.analysis.needs.observations:
            raise SettingError("observations.sources", "there is nothing to assimilate. Name a file, or add `twin`.")
        if self.twin:
            self._check_nature()
        try:
            self.model.accept(self.perturbations)
        except SettingError as problem:
            raise SettingError(f"perturbations.{problem.key}", str(problem)) from None
        for index, changes in enumerate(self.perturbations.physics):
            self._check_model(changes, f"perturbations.physics.{index}")
        return self

    def _check_nature(self) -> None:
        if self.twin and self.twin.satellites and isinstance(self.model, Lorenz96):
            raise SettingError("twin.satellites", "Lorenz-96 has no air for a sounder to see. Remove them.")
        if self.twin and self.twin.satellites and not self.observations.radiances:
            raise SettingError("twin.satellites", "they would not be used. Set observations.radiances to {}.")
        if not self.model.has_climate:
            raise SettingError("twin", f"the model {self.model.kind} has no climate to draw a truth from. Remove it.")
        for name in set(self.twin.errors if self.twin else ()) - set(STATE_BOUNDS):
            raise SettingError(f"twin.errors.{name}", f"there is no such variable. {did_you_mean(name, STATE_BOUNDS)}")
        self._check_model(self.twin.model if self.twin else {}, "twin.model")

    def _check_model(self, changes: dict[str, Any], where: str) -> None:
        try:
            model = self._model_with(changes)
        except ValidationError as error:
            first = error.errors()[0]
            cause = first.get("ctx", {}).get("error")
            key = getattr(cause, "key", None) or ".".join(map(str, first["loc"]))
            raise SettingError(f"{where}.{key}", str(cause or first["msg"])) from None
        for key in ("kind", *self.model.structure):
            if getattr(model, key) != getattr(self.model, key):
                raise SettingError(f"{where}.{key}", "every run must be on the members' grid. Leave it out.")

    def _model_with(self, changes: dict[str, Any]) -> Model:
        return self.model.model_validate(self.model.model_dump() | changes)

    def with_model_paths(self, located: Callable[[str], str]) -> Self:
        """Return a copy in which `located` has made absolute the files of the model and its variations."""

        def varied(changes: dict[str, Any]) -> dict[str, Any]:
            return self._model_with(changes).with_paths(located).model_dump(include=set(changes))

        physics = tuple(map(varied, self.perturbations.physics))
        changed = {
            "model": self.model.with_paths(located),
            "perturbations": self.perturbations.model_copy(update={"physics": physics}),
            "twin": self.twin and self.twin.model_copy(update={"model": varied(self.twin.model)}),
        }
        return self.model_copy(update=changed)

    @cached_property
    def nature(self) -> Model:
        """The model of the nature run: the members' model with the changes of `twin.model`."""
        return self._model_with(self.twin.model if self.twin else {})

    @property
    def balance_span(self) -> timedelta:
        """The time over which an increment is fed in or filtered."""
        return self.analysis.span_of_balance(self.model, self.interval)

    @property
    def keeps_first_guess(self) -> bool:
        """Whether balancing a member's forecast needs the model's own state from the forecast before."""
        return self.analysis.balance == "iau" or (self.analysis.balance == "filter" and not self.model.has_own_filter)

    @property
    def growing_lead(self) -> timedelta | None:
        """The shorter lead of the forecast differences that every cycle makes, if it does."""
        history, additive = self.analysis.history, self.analysis.additive_inflation
        if (history and history.grow) or (additive and not additive.path):
            return history.lead if history else self.interval
        return None

    def model_of(self, member: int) -> Model:
        """Return the model of a member, counted from 1. Members take `perturbations.physics` in turn."""
        physics = self.perturbations.physics
        return self._model_with(physics[(member - 1) % len(physics)]) if physics else self.model

    def resolved(self) -> dict[str, Any]:
        """Return every setting as plain data, which validates to an equal experiment."""

        def typed(changes: dict[str, Any]) -> dict[str, Any]:
            return self._model_with(changes).model_dump(mode="json", include=set(changes))

        plain = self.model_dump(mode="json")
        plain["perturbations"]["physics"] = [typed(changes) for changes in self.perturbations.physics]
        if self.twin:
            plain["twin"]["model"] = typed(self.twin.model)
        return plain

    def cycles_until(self, time: datetime) -> int:
        """Count the experiment's cycles that lie at or before a time."""
        return min(max(0, (time - self.start) // self.interval + 1), self.cycles or MAX_CYCLES)

    def planned_cycles(self) -> int:
        """Return `cycles`, or for an open-ended run the number that are due by the present."""
        return self.cycles or self.cycles_until(datetime.now(UTC) - self.schedule.start_delay)

    def times(self, count: int) -> list[datetime]:
        """List the analysis times of the first `count` cycles."""
        return [self.start + index * self.interval for index in range(count)]
