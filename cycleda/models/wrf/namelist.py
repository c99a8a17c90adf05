"""The user's namelist.input: held against their files, and edited for one forecast."""

import contextlib
import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

import f90nml
from pydantic import BeforeValidator, Field

from cycleda.base.errors import InputError
from cycleda.base.files import read_up_to
from cycleda.base.section import ANY_CASE
from cycleda.base.text import decode
from cycleda.models.wrf.domain import Domain
from cycleda.perturbations.settings import Sppt


def _parse_value(given: Any) -> Any:
    """An experiment file hands over text, and a namelist must not quote its numbers."""
    if not isinstance(given, str):
        return given
    if (word := given.lower().strip(".")) in ("true", "false"):
        return word == "true"
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(given)
    return given


Key = Annotated[str, ANY_CASE, Field(pattern=r"^[a-z]\w*$")]
Value = Annotated[bool | int | float | str, BeforeValidator(_parse_value)]
Groups = Mapping[str, Mapping[str, Any]]

MAX_NAMELIST_BYTES = 200_000
CLOCK = ("year", "month", "day", "hour", "minute", "second")
_INPUT_ATTRIBUTES = {
    "domains.e_we": "WEST-EAST_GRID_DIMENSION",
    "domains.e_sn": "SOUTH-NORTH_GRID_DIMENSION",
    "domains.e_vert": "BOTTOM-TOP_GRID_DIMENSION",
    "domains.dx": "DX",
    "domains.dy": "DY",
    "physics.sf_surface_physics": "SF_SURFACE_PHYSICS",
    "physics.num_land_cat": "NUM_LAND_CAT",
    "dynamics.hybrid_opt": "HYBRID_OPT",
    "dynamics.use_theta_m": "USE_THETA_M",
}
_STOCHASTIC_SCHEMES = (
    "sppt", "skebs", "stoch_force_opt", "spp", "spp_conv", "spp_pbl", "spp_lsm",
    "rand_perturb", "perturb_bdy", "perturb_chem_bdy", "multi_perturb",
)  # fmt: skip
_FROM_THE_SUITE, _NOAH = -1, 2  # both of WRF's physics suites take that land surface
_AUXILIARY_FILES = {"physics.sst_update": "wrflowinp_d01", "fdda.grid_fdda": "wrffdda_d01"}


@dataclass(frozen=True)
class Namelist:
    """The groups of a namelist.input, with its path for messages. Editing gives a copy."""

    path: Path
    groups: Groups

    @classmethod
    def read(cls, path: Path) -> "Namelist":
        """Parse a namelist.input. Raise an InputError if it is unreadable or lacks a group that WRF needs."""
        try:
            content = read_up_to(path, MAX_NAMELIST_BYTES)
        except OSError as error:
            raise InputError(f"model.namelist: {path}: {error.strerror}. Name WRF's namelist.input.") from None
        if len(content) > MAX_NAMELIST_BYTES:
            raise InputError(f"{path}: a namelist is at most 200 kB. Is this the right file?")
        text = decode(content, str(path), settable=False)
        try:
            with contextlib.redirect_stdout(io.StringIO()):  # where its scanner prints its tables when it fails
                parsed = f90nml.reads(text + "\n")
        except (ValueError, AssertionError, StopIteration, IndexError, KeyError, TypeError) as error:
            raise InputError(f"{path}: it is not a Fortran namelist ({error}). Look for a lost quote or /.") from None
        groups: dict[str, Any] = {}
        for name, group in parsed.items():
            groups.setdefault(name, group)  # WRF reads the first group of a name
        if absent := [name for name in ("time_control", "domains", "physics", "dynamics") if name not in groups]:
            raise InputError(f"{path}: it has no group &{absent[0]}. Name WRF's namelist.input.")
        return cls(path, groups)

    def get(self, key: str, default: Any = None) -> Any:
        """The first domain's value of GROUP.KEY."""
        group, name = key.split(".")
        value = self.groups.get(group, {}).get(name)
        value = next(iter(value), None) if isinstance(value, list) else value
        if isinstance(value, str) and not isinstance(default, str):
            raise InputError(f"{self.path}: {name} is '{value}', which is no number or logical value. Correct it.")
        return default if value is None else value

    def changed(self, changes: Groups) -> "Namelist":
        """Return a copy with these keys of these groups set. None removes a key."""
        groups = {name: f90nml.Namelist(group) for name, group in self.groups.items()}
        for name, group in self.groups.items():
            groups[name].start_index = dict(getattr(group, "start_index", {}))
        for name, own in changes.items():
            group = groups.setdefault(name.lower(), f90nml.Namelist())
            for key, value in own.items():
                group.start_index.pop(key.lower(), None)
                if value is not None:
                    group[key] = value
                elif key in group:
                    del group[key]
        return Namelist(self.path, groups)

    def text(self) -> str:
        """Format it as Fortran reads it."""
        return f"{f90nml.Namelist(list(self.groups.items()))}\n"

    @property
    def step_seconds(self) -> Fraction:
        """WRF's time step, with its fractional part."""
        part = Fraction(self.get("domains.time_step_fract_num", 0), self.get("domains.time_step_fract_den", 1) or 1)
        return Fraction(self.get("domains.time_step", 0)) + part

    @property
    def boundary_interval(self) -> timedelta:
        """The time between boundary records: `interval_seconds`, or else 12 h."""
        return timedelta(seconds=self.get("time_control.interval_seconds", 0) or 43200)

    def for_period(self, start: datetime, end: datetime) -> "Namelist":
        """Return a copy that runs from `start` to `end`."""
        ends = {"start": start, "end": end}
        clock = {f"{key}_{unit}": getattr(time, unit) for key, time in ends.items() for unit in CLOCK}
        return self.changed({"time_control": clock | {f"run_{unit}s": 0 for unit in CLOCK[2:]}})

    def for_forecast(
        self, start: datetime, leads: Sequence[timedelta], sppt: Sppt | None, member: int, seed: int
    ) -> "Namelist":
        """Return a copy for a cold start that writes one netCDF file at every lead, and no restart file.

        `sppt` and `seed` set up &stoch. For `member` 0 its schemes are turned off.
        """
        own = self.groups["time_control"]
        output: dict[str, Any] = {key: None for key in own if key.startswith(("history_", "restart_interval"))}
        output |= {"history_interval_s": math.gcd(*(int(lead.total_seconds()) for lead in leads))}
        output |= {"history_outname": "wrfout_d<domain>_<date>", "frames_per_outfile": 1, "io_form_history": 2}
        output |= {"restart": False, "restart_interval": 1_000_000, "write_input": False, "input_from_file": True}
        output |= {"io_form_input": 2, "io_form_boundary": 2}
        output |= dict.fromkeys(("input_inname", "bdy_inname"))
        adaptive = self.get("domains.use_adaptive_time_step")
        changes: Groups = {
            "time_control": output | ({"adjust_output_times": True} if adaptive else {}),
            "domains": {"step_to_output_time": True} if adaptive else {},
            "bdy_control": {"multi_bdy_files": None},
            "dynamics": {"use_input_w": self.get("dynamics.use_input_w", True)},
        }
        return self.for_period(start, start + leads[-1]).changed(changes).changed(self._stochastic(sppt, member, seed))

    def _stochastic(self, sppt: Sppt | None, member: int, seed: int) -> Groups:
        """WRF's correlation is exp(-d^2 / 4 l^2), so its l is our L over sqrt(2). Its own seeds ignore the minute."""
        own = self.groups.get("stoch", {})
        schemes = [key for key in own if key in _STOCHASTIC_SCHEMES]
        if not member:
            return {"stoch": dict.fromkeys(schemes, 0)} if schemes else {}
        if not (sppt or own):
            return {}
        seeded = [key for key in own if key.startswith("iseed_")]
        keys: dict[str, float] = {key: (seed + index) % 1_000_000 for index, key in enumerate(seeded, 1)}
        if sppt:
            keys |= {
                "sppt": 1,
                "iseed_sppt": seed % 1_000_000,
                "gridpt_stddev_sppt": sppt.std,
                "stddev_cutoff_sppt": sppt.bound_stds,
                "lengthscale_sppt": round(1e3 * sppt.length_km / math.sqrt(2), 1),
                "timescale_sppt": sppt.decorrelation.total_seconds(),
            }
        return {"stoch": keys | {"nens": member}}

    def reconcile(self, domain: Domain, width: int) -> "Namelist":
        """Return a copy that takes what it leaves out from the wrfinput and from the boundaries' `width`.

        Raises:
            InputError: It contradicts those files, or asks for nests or for no specified boundaries.
        """
        if (count := self.get("domains.max_dom", 1)) != 1:
            raise InputError(f"{self.path}: max_dom is {count}, and cycleda cycles one domain. Set it to 1.")
        if self.get("domains.num_moves", 0):
            raise InputError(f"{self.path}: num_moves asks for a moving nest, and the grid must be fixed. Remove it.")
        if not self.get("bdy_control.specified", True):
            raise InputError(f"{self.path}: specified is false, so WRF would ignore its boundaries. Make it true.")
        attributes = domain.attributes
        stated = {key: attributes[name].item() for key, name in _INPUT_ATTRIBUTES.items() if name in attributes}
        stated |= {"bdy_control.spec_bdy_width": width, "bdy_control.specified": True}
        if "soil_layers_stag" in domain.sizes and "num_soil_layers" in self.groups["physics"]:
            stated["physics.num_soil_layers"] = domain.sizes["soil_layers_stag"]
        changes: dict[str, dict[str, Any]] = {}
        for key, value in stated.items():
            group, name = key.split(".")
            given = self.get(key)
            if (name, given) == ("sf_surface_physics", _FROM_THE_SUITE) and self._has_suite:
                given = _NOAH
            if given is None:
                changes.setdefault(group, {})[name] = value
            elif not math.isclose(given, value, rel_tol=1e-5):
                raise InputError(
                    f"{self.path}: {name} is {given:g}, but {domain.path.name} and its boundaries were made with "
                    f"{value:g}. Correct it, or run real.exe again."
                )
        return self.changed(changes)

    @property
    def _has_suite(self) -> bool:
        return str(self.get("physics.physics_suite", "none")).lower() != "none"

    def require_runnable(self, domain: Domain, lengths: Sequence[timedelta], given_files: Sequence[str]) -> None:
        """Raise an InputError if the step does not suit the grid or `lengths`, or an auxiliary file is lacking."""
        step, km = self.step_seconds, min(domain.attributes["DX"], domain.attributes["DY"]) / 1000
        for key, name in _AUXILIARY_FILES.items():
            if self.get(key, 0) and not any(given.startswith(name) for given in given_files):
                raise InputError(f"{self.path}: {key.split('.')[1]} needs {name}. Add it to model.files, or set 0.")
        if self.get("domains.use_adaptive_time_step"):
            return
        if not 0 < step <= (longest := km * self.get("domains.reasonable_time_step_ratio", 6.0)):
            raise InputError(f"{self.path}: time_step is {float(step):g} s. On this grid make it up to {longest:g} s.")
        for seconds in (int(length.total_seconds()) for length in lengths):
            if seconds % step:
                raise InputError(
                    f"{self.path}: a time_step of {float(step):g} s does not end at {seconds} s, where a forecast is "
                    "needed. Choose one that divides it."
                )
