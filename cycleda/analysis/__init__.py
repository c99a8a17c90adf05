"""Analysis methods. A new one is a function from `AnalysisSettings` and `Priors` to an `Analysis`, registered here."""

from collections.abc import Callable

from cycleda.analysis.base import Analysis, Priors
from cycleda.analysis.settings import AnalysisSettings
from cycleda.base.registry import Registry

_VARIATIONAL = "cycleda.analysis.variational.methods"

METHODS: Registry[Callable[[AnalysisSettings, Priors], Analysis]] = Registry(
    "cycleda.methods",
    "analysis method",
    {
        "letkf": "cycleda.analysis.letkf.filter:Letkf",
        "3dvar": f"{_VARIATIONAL}:Var3D",
        "hybrid": f"{_VARIATIONAL}:HybridVar",
        "e3dvar": f"{_VARIATIONAL}:HybridVar",
        "hybrid_gain": f"{_VARIATIONAL}:HybridGain",
        "advhg": "cycleda.analysis.variational.advhg:AdvHG",
        "4dvar": "cycleda.analysis.fourdvar.method:Var4D",
        "none": "cycleda.analysis.base:NoAnalysis",
    },
)
