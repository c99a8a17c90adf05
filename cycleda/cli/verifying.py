"""`cycleda verify` and `compare`."""

from collections.abc import Callable

COMMANDS: tuple[Callable[..., None], ...] = ()
