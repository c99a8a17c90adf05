"""`cycleda fields`."""

from collections.abc import Callable

COMMANDS: tuple[Callable[..., None], ...] = ()
