"""What an operator has ordered: a hold, and skipped analyses. Orders are written without the run's lock.

Each is a small file in RUN/controls/. This module stays light, so that `cycleda status` starts at once.
"""

import json
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from cycleda.base.errors import InputError
from cycleda.base.files import write_atomically
from cycleda.base.times import cycle_name, format_time, parse_time


@dataclass(frozen=True)
class Order:
    """A hold or a skip, as it is on record.

    Attributes:
        cycle: The first cycle that is held, or the one whose analysis is skipped.
        reason: The operator's words, which may be empty.
        by: Who gave the order.
        at: When.
    """

    cycle: datetime
    reason: str
    by: str
    at: datetime

    def __str__(self) -> str:
        return f"by {self.by} at {format_time(self.at)}" + (f": {self.reason}" if self.reason else "")

    def plain(self) -> dict[str, str]:
        """Return the order as JSON has it."""
        return {"cycle": format_time(self.cycle), "reason": self.reason, "by": self.by, "at": format_time(self.at)}

    def write(self, path: Path) -> None:
        """Store the order at `hold_file` or `skip_file`."""
        write_atomically(path, json.dumps(self.plain()).encode())


def controls_folder(run: Path) -> Path:
    """Return the folder of a run's orders."""
    return run / "controls"


def hold_file(run: Path) -> Path:
    """Return the file that exists while a run is held."""
    return controls_folder(run) / "hold.json"


def skip_file(run: Path, time: datetime) -> Path:
    """Return the file that exists if a cycle's analysis is to be skipped."""
    return controls_folder(run) / f"skip-{cycle_name(time)}.json"


def read_hold(run: Path) -> Order | None:
    """Return the run's hold, if it has one. No cycle from its `cycle` on may start."""
    return _read_order(hold_file(run))


def read_skip(run: Path, time: datetime) -> Order | None:
    """Return the order to skip this cycle's analysis, if there is one."""
    return _read_order(skip_file(run, time))


def read_skips(run: Path) -> dict[datetime, Order]:
    """Return all the run's orders to skip an analysis, by the cycle's time."""
    return {order.cycle: order for path in controls_folder(run).glob("skip-*.json") if (order := _read_order(path))}


def _read_order(path: Path) -> Order | None:
    try:
        stored = json.loads(path.read_bytes())
        return Order(parse_time(stored["cycle"]), str(stored["reason"]), str(stored["by"]), parse_time(stored["at"]))
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: this order is damaged. Delete the file, and give the order again.") from None
