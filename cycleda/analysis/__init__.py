"""Analysis methods. A new one is a function from `AnalysisSettings` to an `Analysis`, registered here."""

from collections.abc import Callable

from cycleda.analysis.base import Analysis
from cycleda.analysis.settings import AnalysisSettings
from cycleda.base.registry import Registry

METHODS: Registry[Callable[[AnalysisSettings], Analysis]] = Registry(
    "cycleda.methods",
    "analysis method",
    {"letkf": "cycleda.analysis.ensemble_filter:Letkf", "none": "cycleda.analysis.base:NoAnalysis"},
)
