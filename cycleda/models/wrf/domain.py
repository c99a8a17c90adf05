"""What a wrfinput says of its domain, and the hydrostatic atmosphere that WRF's variables stand for."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from cycleda.base.errors import InputError
from cycleda.base.files import file_stamp
from cycleda.grids.base import Floats
from cycleda.grids.levels import Levels
from cycleda.models.wrf import files

Native = Mapping[str, Floats]

PROGNOSTIC = ("U", "V", "W", "PH", "T", "MU", "QVAPOR")
_FIXED = ("XLAT", "XLONG", "HGT", "MUB", "PHB", "ZNU", "ZNW", "P_TOP", "COSALPHA", "SINALPHA")
_MAP_FACTORS = ("MAPFAC_UY", "MAPFAC_VX")
_TOLERANCES = {"XLAT": 1e-3, "XLONG": 1e-3, "ZNW": 1e-5, "P_TOP": 1, "C3F": 1e-5, "HGT": 1}
_HYBRID = tuple(f"C{number}{where}" for number in "1234" for where in "HF")


@dataclass(frozen=True, eq=False)
class Domain:
    """The constant fields, attributes and sizes of a wrfinput. Indexing gives a constant field by its WRF name."""

    path: Path
    fixed: dict[str, Floats]
    attributes: dict[str, Any]
    sizes: dict[str, int]
    theta: str
    """The potential temperature that WRF reads: THM, or T in version 3."""

    def __getitem__(self, name: str) -> Floats:
        return self.fixed[name]

    @property
    def theta_is_moist(self) -> bool:
        """Whether the prognostic potential temperature is the moist one."""
        return self.theta == "THM" and self.attributes.get("USE_THETA_M", 1) == 1

    @property
    def levels(self) -> Levels:
        """The half levels from the top down, with p = C3H (ps - p_top) + C4H + p_top."""
        b, offset = self["C3H"].ravel()[::-1], self["C4H"].ravel()[::-1]
        return Levels(offset + (1 - b) * self["P_TOP"], b)

    def dry_pressure(self, mu: Floats, where: str) -> Floats:
        """Return the dry hydrostatic pressure in Pa for MU [y, x], on the half levels "H" or the full levels "F"."""
        return self[f"C3{where}"] * (mu + self["MUB"]) + self[f"C4{where}"] + self["P_TOP"]

    def pressure(self, mu: Floats, vapour: Floats) -> tuple[Floats, Floats]:
        """Compute the hydrostatic pressure as the weight of the dry air and the vapour above.

        Args:
            mu: MU, the perturbation of the column's dry mass, in Pa [y, x].
            vapour: The mixing ratio in kg/kg [level, y, x], from the ground up.

        Returns:
            The pressure in Pa on the half levels, and at the ground.
        """
        half, full = self.dry_pressure(mu, "H"), self.dry_pressure(mu, "F")
        down_to_base = np.cumsum((vapour * -np.diff(full, axis=0))[::-1], axis=0)[::-1]
        return half + down_to_base - vapour * (full[:-1] - half), full[0] + down_to_base[0]

    def dry_mass(self, ps: Floats, vapour: Floats) -> Floats:
        """Return the MU that gives this surface pressure, which is linear in MU. Units are as in `pressure`."""
        at_zero = self.pressure(np.zeros_like(ps), vapour)[1]
        return (ps - at_zero) / (1 + (vapour * -np.diff(self["C3F"], axis=0)).sum(axis=0))

    def difference(self, other: "Domain") -> str | None:
        """Name the first variable or attribute in which another domain differs. Return None if none does."""
        for name, tolerance in _TOLERANCES.items():
            if other[name].shape != self[name].shape or np.abs(other[name] - self[name]).max() > tolerance:
                return name
        return "USE_THETA_M" if (other.theta, other.theta_is_moist) != (self.theta, self.theta_is_moist) else None


def read_domain(path: Path) -> Domain:
    """Read the domain of a wrfinput, once for each version of the file.

    Raises:
        InputError: The file is incomplete, is of a moving nest, or holds several times.
    """
    return _parse_domain(path, *file_stamp(path))


@lru_cache(maxsize=4)
def _parse_domain(path: Path, *stamp: int) -> Domain:
    with files.open_file(path) as file:
        attributes = {name: file.getncattr(name) for name in file.ncattrs()}
        if "XLAT" in file.variables and file["XLAT"].ndim == 3 and np.ptp(file["XLAT"][:, 0, 0]):
            raise InputError(f"{path}: its XLAT changes with time, so it is a moving nest. Give a fixed domain.")
        constants = (*_FIXED, *_MAP_FACTORS, *(_HYBRID if attributes.get("HYBRID_OPT", 0) > 0 else ()))
        needed = (*PROGNOSTIC, *constants, *(["THM"] if " V4" in attributes.get("TITLE", "") else []))
        if absent := [name for name in needed if name not in file.variables]:
            raise InputError(f"{path}: it lacks {', '.join(absent)}. Give a whole wrfinput, as real.exe writes it.")
        sizes = {name: len(dimension) for name, dimension in file.dimensions.items()}
        if (stated := attributes.get("BOTTOM-TOP_GRID_DIMENSION")) != (levels := sizes["bottom_top"] + 1):
            raise InputError(f"{path}: it holds {levels} of its {stated} levels. Give a whole wrfinput.")
        if len(files.read_times(file)) != 1:
            raise InputError(f"{path}: it holds several times. Give a wrfinput, which has one.")
        fixed = {name: one.values.astype(float) for name, one in files.read(file, constants).items()}
        theta = "THM" if "THM" in file.variables else "T"
    for where, eta in (("H", fixed["ZNU"]), ("F", fixed["ZNW"])):
        for number, plain in enumerate((eta**0, 0 * eta, eta, 0 * eta), 1):
            fixed[f"C{number}{where}"] = fixed.get(f"C{number}{where}", plain)[:, None, None]
    return Domain(path, fixed, attributes, sizes, theta)
