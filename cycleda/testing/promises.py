"""What the contracts share."""

from cycleda.base.section import Section


def require(kept: object, promise: str) -> None:
    """Raise an AssertionError with the promise unless it is kept. Unlike `assert`, this holds under `python -O`."""
    if not kept:
        raise AssertionError(promise)


def require_storable(settings: Section) -> None:
    """Require that settings survive JSON, since every task rebuilds its model and filters from RUN/experiment.yaml."""
    again = type(settings).model_validate(settings.model_dump(mode="json"))
    require(again.model_dump() == settings.model_dump(), "its settings must read back from JSON as they were")
