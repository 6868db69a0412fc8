"""Limits above anything real, which are checked before the memory is taken."""

import math
from collections.abc import Mapping

from ...schemas import InputError

BYTES = 4 * 2**30
"""The largest file, after unpacking."""

SMALL, PACKING = 2**28, 250
"""An archive may unpack to more than ``SMALL`` bytes only if that is at most ``PACKING`` times its size."""

REGIONS = 20_000
CELLS = 500_000_000
SHEET_CELLS = 50_000_000


def most_unpacked(packed: int) -> int:
    return min(max(SMALL, PACKING * packed), BYTES)


def check_size(size: int, most: int, name: str) -> None:
    if size > most:
        raise InputError(
            f"{name}: holds more than {most / 2**20:,.0f} MiB, which is the limit for it.\n"
            "Split it, or unpack it first."
        )


def check_cells(sizes: Mapping[str, int], name: str, most: int = CELLS) -> None:
    if math.prod(sizes.values()) > most:
        shape = " × ".join(f"{size:,} {dim}" for dim, size in sizes.items())
        raise InputError(
            f"{name}: {shape} is more than the limit of {most:,} cells.\nLeave some out, or use wider groups."
        )
