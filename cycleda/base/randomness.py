"""Random numbers that depend on what they are for, and not on the order in which work is done."""

import hashlib
from datetime import datetime

import numpy as np


def seeded_rng(seed: int, purpose: str, cycle: datetime | None = None, member: int = 0) -> np.random.Generator:
    """Return a generator that depends on these four arguments alone.

    Args:
        seed: The run's seed.
        purpose: What the numbers are for. It is part of the key, so another spelling gives other numbers.
        cycle: The cycle's time, if the numbers belong to one.
        member: The member's number, if they belong to one.
    """
    key = f"{seed}/{purpose}/{cycle.isoformat() if cycle else ''}/{member}"
    return np.random.Generator(np.random.PCG64(int.from_bytes(hashlib.sha256(key.encode()).digest())))
