"""Settings of the analysis."""

from datetime import timedelta
from operator import not_
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from cycleda.analysis import METHODS, as_method
from cycleda.analysis.variational.settings import Covariance, History, Hybrid, Minimization
from cycleda.base.errors import did_you_mean
from cycleda.base.section import ANY_CASE, Section, SettingError
from cycleda.base.times import Duration, format_duration
from cycleda.models.base import Model
from cycleda.observations.operators import variable_names

if TYPE_CHECKING:
    from cycleda.analysis.method import Method, Needs

MAX_INTERVALS = 100  # in a 4D-Var window


class VariableLocalization(Section):
    """How far the observations of one variable reach."""

    horizontal_factor: float = Field(1.0, gt=0)
    """Multiplies sigma_km."""
    sigma_ln_p: float | None = Field(None, gt=0)
    """Replaces the general vertical width."""


class Localization(Section):
    """How an observation's weight falls with distance. It is zero beyond 2 sqrt(10/3) sigma."""

    taper: Annotated[Literal["gaussian", "gaspari_cohn"], ANY_CASE] = "gaussian"
    """The shape. Gaspari and Cohn's half-width is sqrt(10/3) sigma, so the two shapes nearly agree."""
    sigma_km: PositiveFloat | Annotated[dict[PositiveFloat, PositiveFloat], Field(min_length=1)] = 700.0
    """The horizontal width along the surface, or hPa -> the width for points at that pressure."""
    sigma_ln_p: float | None = Field(0.25, gt=0)
    """The vertical width, in the natural logarithm of pressure. null turns vertical localization off."""
    variables: dict[str, VariableLocalization] = Field(default_factory=dict)
    """Observed variable -> its own widths."""
    max_observations: int | None = Field(None, ge=1)
    """Each point uses only this many observations, the nearest in sigmas. By default, all in reach."""

    @field_validator("variables")
    @classmethod
    def _known_variables(cls, given: dict[str, VariableLocalization]) -> dict[str, VariableLocalization]:
        for name in given.keys() - set(variable_names()):
            raise SettingError(name, f"there is no such variable. {did_you_mean(name, variable_names())}")
        return given


class AdditiveInflation(Section):
    """Forecast differences, drawn at random and added to the analysis members once their mean is removed."""

    path: str | None = None
    """An archive's folder, or a netCDF file with differences along `sample`. By default the run makes its own."""
    scale: float = Field(0.25, gt=0)
    """Multiplies them."""


class ModelBias(Section):
    """The forecast's bias, which is estimated from the increments and removed from each forecast."""

    gain: float = Field(0.35, gt=0, le=1)
    """The share of each increment that is taken for bias."""
    memory: float = Field(0.92, ge=0, le=1)
    """The share of the estimate that outlasts a cycle. Where nothing is observed, it fades at this rate."""
    length_km: float = Field(500.0, ge=0, le=10_000)
    """The increments are first smoothed with a Gaussian of this width."""
    spin_up: Duration = timedelta(hours=12)
    """Nothing is learnt for this long after `start`, while the increments correct the first members."""


class Reanalysis(Section):
    """The global reanalysis that advhg leans on."""

    path: str
    """Gridded files with its states. {time:%Y%m%d%H} stands for a state's time, one interval before the analysis."""
    when_missing: Annotated[Literal["fail", "continue"], ANY_CASE] = "fail"
    """With continue, a cycle that lacks its state keeps E3DVar's analysis, and says so in its log."""


class AnalysisSettings(Section):
    """How observations correct the ensemble."""

    method: Annotated[str, ANY_CASE] = "letkf"
    """letkf, 3dvar, hybrid, e3dvar, 4denvar, hybrid_gain, advhg, 4dvar, or none for an ensemble that runs free."""
    localization: Localization = Localization()
    """How far an observation reaches."""
    window: Duration | None = Field(None, gt=timedelta(0))
    """For 4dvar, how long before the analysis time the window starts. By default, the interval between cycles."""
    time_slot: Duration | None = Field(None, gt=timedelta(0))
    """Forecasts are kept this often, and observations compared at their own time. By default 4dvar takes 6 slots."""
    rtps: float = Field(0.9, ge=0, le=1.5)
    """Relaxation to prior spread: the share of the spread removed by the analysis that is put back."""
    rtpp: float = Field(0.0, ge=0, le=1)
    """Relaxation to prior perturbations: the background's share in each perturbation, before RTPS."""
    inflation: float = Field(1.0, ge=1, le=3)
    """A factor on the analysis perturbations, after RTPS."""
    adaptive_inflation_std: float | None = Field(None, gt=0, le=1)
    """Turns on Miyoshi's (2011) inflation of the background, and sets how fast it adapts. 0.04 is usual."""
    additive_inflation: AdditiveInflation | None = None
    """Add forecast differences to the analysis members."""
    model_bias: ModelBias | None = Field(None, exclude_if=not_)
    """Estimate the forecast's bias as the cycles go, and remove it. {} takes the defaults."""
    balance: Annotated[Literal["none", "iau", "filter"], ANY_CASE] = Field("none", exclude_if=lambda x: x == "none")
    """iau feeds each increment into the forecast slowly. filter removes its fast waves with a digital filter."""
    balance_span: Duration | None = Field(None, gt=timedelta(0), exclude_if=not_)
    """The time over which either works. By default, the interval between cycles, up to 6h, or 1h for WRF."""
    weight_stride: int = Field(1, ge=1)
    """Compute the weights at every n-th row and column, and interpolate them."""
    precision: Annotated[Literal["float64", "float32"], ANY_CASE] = "float64"
    """Of the solver's matrix products. float32 is faster, and good to about 1e-5 of the spread."""
    covariance: Covariance = Covariance()
    """The static B of the variational methods."""
    minimization: Minimization = Minimization()
    """How the variational methods iterate."""
    hybrid: Hybrid = Hybrid()
    """How the hybrid methods weigh the ensemble."""
    history: History | None = None
    """Join past forecast differences to the ensemble, in hybrid, e3dvar, 4denvar and advhg."""
    reanalysis: Reanalysis | None = None
    """The global reanalysis that advhg leans on."""

    @property
    def method_class(self) -> "type[Method]":
        """The method that `method` names."""
        return as_method(METHODS[self.method])

    @property
    def needs(self) -> "Needs":
        """What that method asks of the cycle."""
        return self.method_class.needs(self)

    @property
    def member_slot(self) -> timedelta | None:
        """How often the members' forecasts are kept. A method with a linear model runs its own through the window."""
        return None if self.needs.linear_model else self.time_slot

    @property
    def used_history(self) -> History | None:
        """The settings of historical samples, if the method takes any."""
        return self.history if self.needs.historical_samples else None

    @property
    def used_reanalysis(self) -> Reanalysis | None:
        """The reanalysis from which every cycle makes a guiding forecast, if it does."""
        return self.reanalysis if self.needs.guiding_forecast and self.hybrid.alpha else None

    def check_window(self, model: Model, interval: timedelta, centred: timedelta | None) -> None:
        """Raise a KeyProblem if the method's window does not suit the experiment. `centred` is observations.window."""
        if self.needs.time_slots and not self.time_slot:
            raise SettingError(
                "analysis.time_slot", f"{self.method} needs the members through the window. Set this, such as to 1h."
            )
        if not self.needs.linear_model:
            return
        if not model.can_be_linearized:
            raise SettingError(
                "analysis.method",
                f"{self.method} needs a tangent and an adjoint, and the model {model.kind} cannot be linearized. Use "
                "4denvar or letkf with analysis.time_slot, or 3dvar.",
            )
        if centred:
            raise SettingError(
                "observations.window", f"{self.method}'s window ends at the cycle. Set analysis.window instead."
            )
        if (window := self.window or interval) % model.time_step:
            step = format_duration(model.time_step)
            raise SettingError("analysis.window", f"make it a whole number of the model's {step} steps.")
        if window > interval and (window % interval or window > MAX_INTERVALS * interval):
            raise SettingError(
                "analysis.window",
                f"make it a whole number of the {format_duration(interval)} between cycles, up to {MAX_INTERVALS}, or "
                "less than one.",
            )

    def check_forecasts(self, model: Model, interval: timedelta) -> None:
        """Raise a SettingError if the forecasts cannot be balanced or corrected as these settings ask."""
        for key, used in (("balance", self.balance != "none"), ("model_bias", self.model_bias)):
            if used and (self.needs.linear_model or not self.needs.observations):
                cause = "fits the model's own trajectory" if self.needs.linear_model else "makes no increment"
                raise SettingError(f"analysis.{key}", f"the method {self.method} {cause}. Leave this out.")
        if self.balance == "iau" and not model.takes_increment:
            raise SettingError("analysis.balance", f"this {model.kind} model cannot feed in an increment. Use filter.")
        if self.balance == "none" and self.balance_span:
            raise SettingError("analysis.balance_span", "nothing is balanced. Set analysis.balance, or leave this out.")
        span = self.span_of_balance(model, interval)
        if self.balance != "none" and (span > interval or span % (2 * model.time_step)):
            raise SettingError(
                "analysis.balance_span",
                f"{format_duration(span)} is not an even number of the model's {format_duration(model.time_step)} "
                f"steps within the {format_duration(interval)} between cycles. Make it one, or set balance to none.",
            )

    def span_of_balance(self, model: Model, interval: timedelta) -> timedelta:
        """Return `balance_span`, with its default filled in."""
        return self.balance_span or min(interval, model.usual_balance_span)

    @field_validator("method")
    @classmethod
    def _registered(cls, method: str) -> str:
        METHODS.require(method)
        return method

    @model_validator(mode="after")
    def _method_can_adapt_inflation(self) -> Self:
        if self.adaptive_inflation_std and not self.needs.can_adapt_inflation:
            raise SettingError("adaptive_inflation_std", f"the method {self.method} cannot use it. Set this to null.")
        return self

    @model_validator(mode="after")
    def _guide_has_its_reanalysis(self) -> Self:
        if "method" in self.model_fields_set and self.needs.guiding_forecast and not self.reanalysis:
            raise SettingError(
                "reanalysis.path", f"{self.method} blends with a forecast from a reanalysis. Name its files."
            )
        return self
