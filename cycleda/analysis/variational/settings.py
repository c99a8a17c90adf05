"""Settings of the variational methods."""

from datetime import timedelta
from typing import Annotated, Literal

from pydantic import Field, PositiveFloat

from cycleda.base.section import ANY_CASE, Section
from cycleda.base.times import Duration

Form = Literal["balanced", "univariate"]
Control = Annotated[Literal["psi", "chi", "u", "v", "w", "t", "rh", "ps", "qc", "qr", "qs", "qg", "x"], ANY_CASE]


class Covariance(Section):
    """The static background error covariance B."""

    path: str | None = None
    """A file from `cycleda covariance`. Without one, an embedded model has its own."""
    form: Annotated[Form, ANY_CASE] = "balanced"
    """Of the embedded model's own B: stream function with balance regressions, or univariate with u and v."""
    std_factor: float = Field(1.0, gt=0, le=100)
    """Multiplies every standard deviation."""
    follow_departures: bool | None = None
    """Enlarge B where departures are larger than it explains. By default, a model's own B above storm scale."""
    length_factor: float = Field(1.0, ge=0.1, le=10)
    """Multiplies every horizontal length scale."""
    length_km: dict[Control, PositiveFloat] = Field(default_factory=dict)
    """Control variable -> the L in exp(-d^2 / 2 L^2) of all its vertical modes, in place of the trained ones."""


class Minimization(Section):
    """Conjugate gradients inside outer loops."""

    outer_loops: int = Field(1, ge=1, le=10)
    """How often the observation operators, and in 4dvar the model, are linearized."""
    quasi_static: bool = False
    """For 4dvar: before them, fit the first time slot, then the first two, and so on, each in a loop of its own."""
    tolerance: float = Field(0.01, gt=0, lt=1)
    """An inner loop ends when the gradient has fallen to this share of the very first."""
    max_iterations: int = Field(300, ge=1, le=10_000)
    """The most that an inner loop takes."""
    when_unconverged: Annotated[Literal["fail", "continue"], ANY_CASE] = "fail"
    """What follows if they were too few. continue makes them a fixed budget, and logs a warning."""


class Hybrid(Section):
    """How the ensemble and the static covariance are weighed."""

    beta: float | None = Field(None, ge=0, le=1)
    """The ensemble's share of the covariance. By default 0.8 for e3dvar and advhg, and 0.75 for hybrid and 4denvar."""
    alpha: float = Field(0.5, ge=0, le=1)
    """For hybrid_gain, the weight of the 3D-Var analysis. For advhg, that of the forecast from the reanalysis."""
    sigma_km: PositiveFloat | None = None
    """Gaussian width of the ensemble covariance's localization. By default, 1.5 times the LETKF's at each level."""
    sigma_ln_p: PositiveFloat | None = None
    """The same in the vertical."""


class History(Section):
    """Past forecast differences that join the ensemble in hybrid and e3dvar (Chen et al. 2020)."""

    samples: int = Field(30, ge=2, le=1000)
    """How many join it."""
    archives: tuple[str, ...] = ()
    """Folders that `cycleda archive` has filled."""
    grow: bool = True
    """Also make one difference in every cycle, and use those of this run's earlier cycles."""
    lead: Duration = Field(timedelta(hours=12), gt=timedelta(0))
    """The shorter forecast of a difference. The other is twice as long."""
    selection: Annotated[Literal["eof", "random"], ANY_CASE] = "eof"
    """eof takes those whose vorticity is most like the background's."""
    scaling: Annotated[Literal["keep_variance", "paper"], ANY_CASE] = "keep_variance"
    """paper adds the samples' covariance to the ensemble's. keep_variance blends the two."""
