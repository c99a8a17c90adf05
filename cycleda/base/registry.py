"""Named implementations that load on first use, and that outside packages extend through entry points."""

from functools import cached_property
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Generic, TypeVar

from cycleda.base.errors import InputError, did_you_mean
from cycleda.base.section import Section, SettingError

T = TypeVar("T")


class Registry(Generic[T]):
    """Maps a name to the object at ``module:attribute``. Built-in names come first and cannot be replaced.

    Args:
        group: The group of entry points through which packages add names.
        what: What the objects are called in messages, such as "observation format".
        built_in: From each of cycleda's own names to ``module:attribute``, or to a module.
    """

    def __init__(self, group: str, what: str, built_in: dict[str, str]) -> None:
        self.group = group
        self._what = what
        self._loaded: dict[str, T] = {}
        self.built_in = {name: EntryPoint(name, target, group) for name, target in built_in.items()}

    @cached_property
    def _outside(self) -> dict[str, EntryPoint]:
        found = {entry.name.lower(): entry for entry in entry_points(group=self.group)}
        return {name: found[name] for name in sorted(found) if name not in self.built_in}

    def names(self) -> list[str]:
        """List the built-in names in their order, and then those of installed packages alphabetically."""
        return [*self.built_in, *self._outside]

    def require(self, name: str) -> EntryPoint:
        """Return a name's entry point without importing it, or raise InputError if the name is unknown."""
        entry = self.built_in.get(name) or self._outside.get(name)
        if entry is None:
            remedy = did_you_mean(name, self.names()) if self.names() else "Install the package that has it."
            raise InputError(f"there is no {self._what} '{name}'. {remedy}")
        return entry

    def __getitem__(self, name: str) -> T:
        if name not in self._loaded:
            entry = self.require(name)
            try:
                self._loaded[name] = entry.load()
            except Exception as error:
                if entry.dist is None:
                    raise
                raise InputError(
                    f"the {self._what} '{name}' does not load from {entry.value}: {type(error).__name__}: {error}. "
                    f"Mend or uninstall the package {entry.dist.name}."
                ) from error
        return self._loaded[name]


def validate_by_kind(registry: Registry[Any], base: type[Section], given: Any) -> Any:
    """Validate settings with the subclass of `base` that their `kind` names.

    Args:
        registry: The kinds.
        base: The class that each kind must complete.
        given: A mapping with the key `kind`, or a bare name, which stands for its defaults. Anything else is
            returned as it is.

    Raises:
        SettingError: The kind is missing or unknown, or is not a complete subclass.
    """
    given = {"kind": given} if isinstance(given, str) else given
    if not isinstance(given, dict):
        return given
    if "kind" not in given:
        raise SettingError("kind", f"it is missing. Choose from: {', '.join(registry.names()) or 'those you install'}.")
    kind = str(given["kind"]).lower()
    try:
        chosen = registry[kind]
    except InputError as error:
        raise SettingError("kind", str(error)) from None
    if not (isinstance(chosen, type) and issubclass(chosen, base)) or chosen.__abstractmethods__:
        target = registry.require(kind).value
        raise SettingError("kind", f"{target} is not a complete subclass of {base.__name__}. Mend its package.")
    return chosen.model_validate(given | {"kind": kind})
