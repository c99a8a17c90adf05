"""Warnings and notes about the input, on standard error."""

import re
import sys
from datetime import UTC, datetime

from cycleda.stages.log import read_input_remarks
from cycleda.store.run import Cycle

MAX_KINDS = 20


class CycleRemarks:
    """Shows what the cycles' tasks logged about their input: the first remark of each kind, and at most MAX_KINDS.

    Args:
        shown: The messages that the command has printed already.
    """

    def __init__(self, shown: set[str]) -> None:
        self._shown, self._kinds = shown, set[str]()
        self._started, self._has_pointed = datetime.now(UTC), False

    def show(self, cycle: Cycle) -> None:
        """Print a finished cycle's new remarks. The first time that one is held back, say where to find them."""
        for label, message in read_input_remarks(cycle, self._started):
            kind = re.sub(r" \([^()]*\)|[\d,]", "", message)
            is_new = kind not in self._kinds and len(self._kinds) < MAX_KINDS
            if is_new:
                self._kinds.add(kind)
            if message in self._shown:
                continue
            if is_new:
                self._shown.add(message)
                print(f"{label}: {message}", file=sys.stderr)
            elif not self._has_pointed:
                self._has_pointed = True
                print("Note: each cycle's cycle.log has all its notes and warnings about the input.", file=sys.stderr)
