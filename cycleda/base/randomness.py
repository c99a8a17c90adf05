"""Random numbers that depend on what they are for, and not on the order in which work is done."""

import hashlib
from datetime import datetime

import numpy as np


def seeded_rng(seed: int, purpose: str, cycle: datetime | None = None, member: int = 0) -> np.random.Generator:
    key = f"{seed}/{purpose}/{cycle.isoformat() if cycle else ''}/{member}"
    return np.random.Generator(np.random.PCG64(int.from_bytes(hashlib.sha256(key.encode()).digest())))
