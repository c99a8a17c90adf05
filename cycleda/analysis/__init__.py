"""Analysis methods. A new one is a subclass of `Method`, and a line here or an entry point."""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

from cycleda.base.registry import Registry

if TYPE_CHECKING:
    from cycleda.analysis.method import Method

_VARIATIONAL = "cycleda.analysis.variational.methods"

METHODS: Registry[Callable[..., Any]] = Registry(
    "cycleda.methods",
    "analysis method",
    {
        "letkf": "cycleda.analysis.letkf.method:Letkf",
        "3dvar": f"{_VARIATIONAL}:Var3D",
        "hybrid": f"{_VARIATIONAL}:HybridVar",
        "e3dvar": f"{_VARIATIONAL}:E3DVar",
        "4denvar": f"{_VARIATIONAL}:EnVar4D",
        "hybrid_gain": f"{_VARIATIONAL}:HybridGain",
        "advhg": f"{_VARIATIONAL}:AdvHG",
        "4dvar": "cycleda.analysis.fourdvar.method:Var4D",
        "none": "cycleda.analysis.method:NoAnalysis",
    },
)


@cache
def as_method(registered: Callable[..., Any]) -> "type[Method]":
    """Return an entry of `METHODS` as a subclass of `Method`, whether it is one or a function."""
    from cycleda.analysis.base import FunctionMethod
    from cycleda.analysis.method import Method

    if isinstance(registered, type) and issubclass(registered, Method):
        return registered
    return type("FunctionMethod", (FunctionMethod,), {"factory": staticmethod(registered)})
