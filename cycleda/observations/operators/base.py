"""The interface of an observation operator."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from datetime import datetime

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.grids.base import Floats
from cycleda.grids.fields import STATE_BOUNDS
from cycleda.observations.operators.profiles import Profiles
from cycleda.observations.rows import Mask
from cycleda.observations.settings import ObservationSettings

COMPLEX_STEP = 1e-30
MAX_DEPTH_PA = 2500.0  # how far below the model's ground an upper-air value may lie

ErrorProfile = float | dict[float, float]  # one standard deviation, or hPa -> standard deviation


@dataclass(frozen=True, eq=False)
class ObservationOperator(ABC):
    """One kind of observed value, and its operator H. Subclass it, write `simulate`, and register an instance.

    The name of the entry point is the `variable` of its rows. A value may depend only on the model's column at its
    own position. Methods get a batch of rows at a time, and arrays are [observation] unless they say otherwise.

    Attributes:
        unit: The SI unit of the values, as in "m s-1".
        fields: The state variables without which a model cannot give this one. Its rows are then flagged
            `no_operator`. An atmosphere's ps, t, q and orography may be read without being listed.
        bounds: The least and the greatest value in nature. Others are flagged `range`.
        error: The default standard deviation, or platform -> that, or platform -> hPa -> that.
        table_columns: Numeric columns that a row needs beyond the usual ones, or else it is flagged `no_operator`.
            They arrive in `Profiles.metadata`. A superob has their means.
        levelless: Whether a value belongs to the ground or to the whole column, and so needs no level.
        geometric_height: Whether a row's height is a distance, and not a geopotential height.
        variants: Platform -> the operator that simulates, places and checks that platform's rows instead. The unit,
            bounds and error stay those of this one.
        flags: Flag -> why a value that has it is not used, for each flag that `check` can give.
        generic_checks: Whether the background check and the buddy check apply after `check`.
        screens_itself: Whether `assign_errors` and `screen` apply, in place of the usual search for duplicates,
            withholding and thinning. Values that share a place and have no level, as channels do, need this. Rows
            that come with precomputed equivalents keep the usual checks, and get none of this operator's.
    """

    unit: str
    fields: tuple[str, ...]
    bounds: tuple[float, float] = (-np.inf, np.inf)
    error: float | Mapping[str, ErrorProfile] = np.nan
    _: KW_ONLY
    table_columns: tuple[str, ...] = ()
    levelless: bool = False
    geometric_height: bool = False
    variants: Mapping[str, "ObservationOperator"] = field(default_factory=dict)
    flags: Mapping[str, str] = field(default_factory=dict)
    generic_checks: bool = True
    screens_itself: bool = False

    def read_metadata(self, table: pd.DataFrame) -> dict[str, Floats]:
        """Return `Profiles.metadata` for every row of a table that has `table_columns`. A NaN flags `no_operator`."""
        return {name: pd.to_numeric(table[name], errors="coerce").to_numpy(float) for name in self.table_columns}

    @abstractmethod
    def simulate(self, at: Profiles) -> Floats:
        """Compute H(x) in `unit`, as [observation] or, for an ensemble, [member, observation].

        Unless `jacobian` is overridden it must take complex fields: branch on real parts, and take no absolute value.
        """

    def jacobian(self, at: Profiles) -> dict[str, Floats]:
        """Differentiate `simulate` at one state, by a complex step on each level.

            f'(x) = Im f(x + ih) / h

        Nothing is subtracted, so it is exact to rounding. A value depends on its own column alone, so one evaluation
        serves all the rows.

        Returns:
            For each state variable that `simulate` reads, the derivatives in the shape of `at.columns[name]`.
        """
        self.simulate(at)  # loads the columns that it reads
        slopes: dict[str, Floats] = {key: np.empty(at.columns[key].shape) for key in STATE_BOUNDS if key in at.columns}
        for name, slope in slopes.items():
            for level in np.ndindex(slope.shape[:-1]):
                stepped = at.columns[name].astype(complex)
                stepped[level] += 1j * COMPLEX_STEP
                slope[level] = self.simulate(replace(at, columns={**at.columns, name: stepped})).imag / COMPLEX_STEP
        return slopes

    def localization_pressure(self, at: Profiles) -> Floats:
        """Return the pressure in Pa at which each value is localized: its own level, or the ground if it has none."""
        return at.columns["ps"] if self.levelless else at.level_pressure

    def can_simulate(self, at: Profiles) -> Mask:
        """Tell which rows lie between the model's top level and its ground. The others are flagged `outside`."""
        if self.levelless:
            return np.full(len(at.latitude), True)
        pressure, ps = at.level_pressure, at.columns["ps"]
        return (pressure >= at.sigma[..., 0, :] * ps) & (pressure <= ps + MAX_DEPTH_PA)

    def terrain_gap(self, at: Profiles) -> Floats:
        """Return the metres over which the model's value is corrected to reach the station. Too many flag `terrain`."""
        return at.terrain_gap if self.levelless else np.zeros(len(at.latitude))

    def default_error(self, platform: str, hpa: Floats, value: Floats) -> Floats | float:
        """Return the standard deviation of one platform's values at these levels, from `error`. NaN if it has none."""
        profile = self.error.get(platform, np.nan) if isinstance(self.error, Mapping) else self.error
        return interpolate_error(profile, hpa)

    def assign_errors(self, table: pd.DataFrame, settings: ObservationSettings) -> Floats:
        """With `screens_itself`, return the errors that this kind's rows are taken to have come with."""
        return table["error"].to_numpy(float)

    def screen(self, table: pd.DataFrame, good: Mask, time: datetime, settings: ObservationSettings) -> dict[str, Mask]:
        """With `screens_itself`, check and thin this kind's rows before the background is known.

        Args:
            table: All the rows of this kind.
            good: Which of them have passed the usual filters.
            time: The cycle's time.
            settings: The experiment's `observations` section.

        Returns:
            For some of `flags` or of the usual ones, the rows that it rejects. A good row gets the first.
        """
        return {}

    def check(self, table: pd.DataFrame, equivalents: Floats, settings: ObservationSettings) -> dict[str, Mask]:
        """Apply this kind's own quality control against the background. It is called only if there are `flags`.

        Args:
            table: The rows of this kind that are still good.
            equivalents: The background's H(x), as [member, row].
            settings: The experiment's `observations` section.

        Returns:
            For some of `flags`, the rows that it rejects. A row gets the first flag that rejects it.
        """
        return {}

    def derive(self, table: pd.DataFrame, state: xr.Dataset | None, settings: ObservationSettings) -> pd.DataFrame:
        """Append to a whole screened table the observations that are assimilated in place of this kind's.

        The members' equivalents may be computed before their mean is known, so this is called twice. Without a `state`
        it appends placeholders, which are rows without values. With the background it fills them, and drops those that
        it cannot. Rows keep their index, and a filled table is left as it is.
        """
        return table


def interpolate_error(profile: ErrorProfile, hpa: Floats) -> Floats | float:
    """Interpolate a profile of errors linearly in pressure. A value without a level takes that nearest the ground."""
    if not isinstance(profile, dict):
        return profile
    levels = sorted(profile)
    return np.interp(np.nan_to_num(hpa, nan=np.inf), levels, [profile[level] for level in levels])
