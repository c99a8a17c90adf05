"""Cycling ensemble data assimilation for weather.

The names in ``__all__`` are the whole public Python interface. They load on first use, so importing is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cycleda.base.errors import InputError, InputWarning

if TYPE_CHECKING:
    from cycleda.analysis.letkf.arrays import letkf
    from cycleda.gridded.opening import open_fields
    from cycleda.observations.readers import read_observations
    from cycleda.observations.satellite.arrays import brightness_temperature

__version__ = "0.1.0"
__all__ = ["InputError", "InputWarning", "brightness_temperature", "letkf", "open_fields", "read_observations"]

_HOMES = {
    "brightness_temperature": "cycleda.observations.satellite.arrays",
    "letkf": "cycleda.analysis.letkf.arrays",
    "open_fields": "cycleda.gridded.opening",
    "read_observations": "cycleda.observations.readers",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cycleda' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
