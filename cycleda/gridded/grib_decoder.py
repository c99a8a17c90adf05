"""The keys of GRIB messages, read by ecCodes in a child process, because a damaged message can make it abort.

One child serves all files, from the first message until this process ends. If it dies, the next message gets another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cycleda.base.isolation import SharedWorker

# ecCodes loops for ever on some damage. Its CPU time for one message is limited to:
MAX_HEADER_SECONDS = 3.0
MAX_ARRAY_SECONDS = 60.0

_WORKER = SharedWorker(Path(__file__).with_name("grib_worker.py"))


@dataclass(frozen=True)
class Keys:
    """The keys of a message, by ecCodes' names.

    One that the message does not have is None, and one that is damaged raises a ValueError.
    """

    found: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        if isinstance(value := self.found[name], ValueError):
            raise value
        return value


def decode_keys(content: bytes, names: Sequence[str], arrays: bool = False) -> Keys:
    """Read keys of one GRIB message.

    Args:
        content: The whole message.
        names: ecCodes' names for the keys.
        arrays: Whether any key has an entry for each point, which earns the longer limit on CPU time.

    Raises:
        ValueError: ecCodes crashed or hung on the message.
        OSError: ecCodes did not start.
    """
    try:
        replies = _WORKER.ask((content, tuple(names)), MAX_ARRAY_SECONDS if arrays else MAX_HEADER_SECONDS)
    except ImportError:
        raise OSError("ecCodes did not start. `python -m eccodes selfcheck` says why.") from None
    if not replies:
        raise ValueError("ecCodes crashed or hung on it")
    return Keys(replies[0])
