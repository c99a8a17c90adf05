"""`cycleda precip`."""

from collections.abc import Callable

COMMANDS: tuple[Callable[..., None], ...] = ()
