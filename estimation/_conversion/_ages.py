"""A table's age groups, and the single ages along which cohorts are followed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from ...schemas._dimensions import Array, Vector, Whole, divide

_OPEN_YEARS = 15
"""The years over which an open group's people are taken to be spread."""


@dataclass(frozen=True)
class Groups:
    starts: Whole
    ends: Whole

    @classmethod
    def of(cls, cube: xr.DataArray) -> Self:
        starts = cube["age"].values
        end = cube["age_end"].values[-1] if "age_end" in cube.coords else np.inf
        return cls(starts, np.append(starts[1:], starts[-1] + _OPEN_YEARS if np.isinf(end) else int(end)))

    @cached_property
    def ages(self) -> Whole:
        return np.concatenate([np.arange(start, end) for start, end in zip(self.starts, self.ends, strict=True)])

    @property
    def oldest(self) -> int:
        return int(self.ends[-1]) - 1

    def take(self, chosen: Whole | list[int]) -> Self:
        return type(self)(self.starts[chosen], self.ends[chosen])

    def mean(self, single: Array) -> Array:
        """Each group's mean of matrices that are given for its ``ages``."""
        widths = self.ends - self.starts
        means: Array = np.add.reduceat(single, np.cumsum(widths) - widths) / widths[:, None, None]
        return means

    def spread(self, grouped: Array) -> Array:
        """Each group's matrix at every one of its ages, from 0. Ages below the first group take that group's."""
        return grouped[np.maximum(np.searchsorted(self.starts, np.arange(self.oldest + 1), side="right") - 1, 0)]

    def merged(self, width: int, leaving: Array, people: Array) -> tuple[Self, Array, Array]:
        """Neighbouring groups joined until each is ``width`` years wide, with their probabilities and people."""
        firsts = [0]
        for index, start in enumerate(self.starts):
            if start - self.starts[firsts[-1]] >= width:
                firsts.append(index)
        totals = np.add.reduceat(people, firsts)
        joined = type(self)(self.starts[firsts], self.ends[[*(np.array(firsts[1:], dtype=int) - 1), -1]])
        return joined, divide(np.add.reduceat(leaving * people[:, :, None], firsts), totals[:, :, None]), totals


def interpolation(knots: Vector, oldest: int) -> Array:
    """The weight of each knot at each age, in straight lines that are level beyond both ends."""
    return np.array([np.interp(np.arange(oldest + 1), knots, unit) for unit in np.eye(len(knots))]).T


def fill_empty_ages(leaving: Array, people: Array) -> Array:
    """Give a region's age without people the migration of its nearest age with some. Older cohorts pass through it."""
    position = np.arange(len(people))
    distance = np.where(people.T[:, None, :] > 0, abs(position[:, None] - position - 0.25), np.inf)
    nearest = np.where(people > 0, position[:, None], distance.argmin(axis=2).T)
    return leaving[nearest, np.arange(people.shape[1])]
