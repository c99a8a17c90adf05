"""How an analysis is cut into tiles, and the memory and disk that it then needs."""

TILE_VALUES = 32_000_000  # of the ensemble


def count_tiles(values: int, wanted: int | None, slots: int) -> int:
    """Return the number of tiles for an ensemble of so many values, unless the user `wanted` another.

    A large ensemble gets a multiple of `slots`, the tasks that run at once.
    """
    needed = -(-values // TILE_VALUES)
    return wanted or (1 if needed <= 1 else -(-needed // slots) * slots)
