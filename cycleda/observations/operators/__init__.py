"""Observation operators: what an instrument would read in the model's atmosphere, with tangents and adjoints.

The registry here is the one list of the kinds of observed value. Importing it loads no operator.
"""

from typing import TYPE_CHECKING

from cycleda.base.errors import InputError
from cycleda.base.registry import Registry

if TYPE_CHECKING:
    from cycleda.observations.operators.base import ObservationOperator

_BUILT_IN = (
    "u", "v", "t", "q", "rh", "ps", "mslp", "z", "tpw", "refractivity", "radial_velocity", "reflectivity",
    "qr", "qs", "qg", "x", "brightness_temperature",
)  # fmt: skip
OPERATORS: "Registry[ObservationOperator]" = Registry(
    "cycleda.operators", "observation operator", {name: f"{__name__}.built_in:{name.upper()}" for name in _BUILT_IN}
)


def load_operators() -> "dict[str, ObservationOperator]":
    """Return the operator of each variable: the built-in ones, and then those of installed packages.

    Raises:
        InputError: An entry point does not load, or is not an operator.
    """
    from cycleda.observations.operators.base import ObservationOperator

    operators = {name: OPERATORS[name] for name in OPERATORS.names()}
    for name in (name for name, found in operators.items() if not isinstance(found, ObservationOperator)):
        raise InputError(f"{OPERATORS.require(name).value} is no instance of ObservationOperator. Mend its package.")
    return operators


def variable_names() -> list[str]:
    """Return every known variable, without loading an operator. Precipitation is read and scored, but has none."""
    return list(dict.fromkeys([*OPERATORS.names(), "precip"]))


def variable_units() -> dict[str, str]:
    """Return the SI unit of each of `variable_names`."""
    return {"precip": "kg m-2"} | {name: operator.unit for name, operator in load_operators().items()}


def levelless_variables() -> list[str]:
    """Return the variables that belong to the ground or to the whole column, whatever their platform."""
    return ["precip", *(name for name, operator in load_operators().items() if operator.levelless)]
