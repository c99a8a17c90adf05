"""Which variables of a member's file hold the state, and in what units."""

import re
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from cycleda.base.errors import InputError
from cycleda.base.units import Conversion
from cycleda.gridded.cf import identify_quantity
from cycleda.gridded.netcdf_files import get_text
from cycleda.gridded.quantities import AT_GROUND, find_si_conversion
from cycleda.grids.fields import ATTRIBUTES, HYDROMETEORS, STATE_BOUNDS

SURFACE = ("ps", "orography")

# What may stand for a state variable, the best first.
_FORMS = {"q": ("q", "mixing_ratio", "rh"), "ps": ("ps", "lnsp")}
_OTHER_UNITS = {"mixing_ratio": "kg kg-1", "rh": "1"}
_RELATIVES = "potential|virtual|anomaly|perturbation|tendency|dew_point"  # of a state variable, under its name
_NO_UNITS = ("", "-", "none", "unknown", "dimensionless")


@dataclass(frozen=True)
class Source:
    """The variable of a file that holds a state variable or the orography.

    Attributes:
        label: Its name there.
        quantity: What it is. That is the state variable's name, or mixing_ratio or rh for q, or lnsp for ps.
        conversion: From its units to SI.
    """

    label: str
    quantity: str
    conversion: Conversion


def find_sources(file: xr.Dataset, path: Path) -> dict[str, Source]:
    """Find the state variables and the orography, by the names that `open_fields` knows. Without units they are SI.

    Raises:
        InputError: A unit is unknown, or two variables could be the same one.
    """
    labels = [label for label in map(str, file.data_vars) if file.variables[label].dtype.kind in "iuf"]
    if "point" in file.dims and "x" in labels:
        return {"x": Source("x", "x", (1.0, 0.0))}
    quantities = {label: _identify(label, file.variables[label]) for label in labels if file.variables[label].ndim > 1}
    depth = {label: sum(size > 1 for size in file.variables[label].shape) for label in quantities}
    deepest = max((depth[label] for label, quantity in quantities.items() if quantity == "t"), default=0)
    sources = {}
    for name in (*STATE_BOUNDS, "orography"):
        for form in (*_FORMS.get(name, (name,)), *["z"] * (name == "orography")):
            found = [label for label, quantity in quantities.items() if quantity == form]
            found = [label for label in found if label == name or (depth[label] < deepest) == (name in SURFACE)]
            if found := [label for label in found if label == name] or found:
                if len(found) > 1:
                    raise InputError(f"{path}: {' and '.join(found)} could each be {name}. Name one of them {name}.")
                form = name if form == "z" else form
                sources[name] = Source(found[0], form, find_conversion_to_si(file, found[0], form, path))
                break
    return sources


def find_conversion_to_si(file: xr.Dataset, label: str, quantity: str, path: Path) -> Conversion:
    """Return the conversion of a variable that holds a quantity of the state. Raise InputError for unknown units."""
    units = get_text(file.variables[label], "units")
    if units.lower() in _NO_UNITS and quantity == "rh":
        raise InputError(f"{path}: {label} has no units. Give it the units '%' or '1'.")
    if units.lower() in _NO_UNITS or quantity in ("lnsp", "x"):
        return 1.0, 0.0
    wanted = _OTHER_UNITS.get(quantity) or ATTRIBUTES[quantity]["units"]
    shortened = re.sub(r"\bseconds?\b", "s", re.sub(r"\bmet(er|re)s?\b", "m", units.lower()))
    if change := find_si_conversion(units, wanted) or find_si_conversion(shortened, wanted):
        return change
    raise InputError(f"{path}: {label} has the unknown units '{units}'. Give it units such as '{wanted}'.")


def _identify(label: str, variable: xr.Variable) -> str | None:
    standard = get_text(variable, "standard_name")
    if standard in ("humidity_mixing_ratio", "water_vapor_mixing_ratio"):
        return "mixing_ratio"
    if label in HYDROMETEORS or (label == "w" and not get_text(variable, "units") and not standard):
        return label
    quantity, at_surface = identify_quantity(label, variable)
    if quantity is None and label in STATE_BOUNDS and label != "x" and not re.search(_RELATIVES, standard):
        return label  # with a standard name that CF does not have
    return AT_GROUND.get(quantity or "", quantity) if at_surface else quantity
