"""Named implementations that load on first use, and that outside packages extend through entry points."""

from functools import cached_property
from importlib.metadata import EntryPoint, entry_points
from typing import Generic, TypeVar

from cycleda.base.errors import InputError, suggestion

T = TypeVar("T")


class Registry(Generic[T]):
    """Maps a name to the object at ``module:attribute``. Built-in names come first and cannot be replaced."""

    def __init__(self, group: str, what: str, built_in: dict[str, str]) -> None:
        self._group = group
        self._what = what
        self._built_in = {name: EntryPoint(name, target, group) for name, target in built_in.items()}

    @cached_property
    def _outside(self) -> dict[str, EntryPoint]:
        return {entry.name: entry for entry in entry_points(group=self._group) if entry.name not in self._built_in}

    def names(self) -> list[str]:
        return [*self._built_in, *self._outside]

    def __getitem__(self, name: str) -> T:
        entry = self._built_in.get(name) or self._outside.get(name)
        if entry is None:
            raise InputError(f"there is no {self._what} '{name}'. {suggestion(name, self.names())}")
        return entry.load()
