"""Forecast models. A new one is a subclass of `Model` and a line here or an entry point."""

from cycleda.base.registry import Registry
from cycleda.models.base import Model

MODELS: Registry[type[Model]] = Registry(
    "cycleda.models",
    "model",
    {
        "speedy": "cycleda.models.speedy.model:Speedy",
        "lorenz96": "cycleda.models.lorenz96:Lorenz96",
        "cloud": "cycleda.models.cloud:Cloud",
        "command": "cycleda.models.external.command:Command",
        "wrf": "cycleda.models.wrf.model:Wrf",
    },
)
