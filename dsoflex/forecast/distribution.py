"""A probabilistic forecast: quantiles, exponential tails, and draws from them."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numba import njit
from scipy.special import ndtr, ndtri, stdtrit

LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]

# The inverse distribution function is tabulated against z, which spares Φ(z) for every draw.
_Z_MAX, _POINTS_PER_Z = 5, 32
_Z = np.linspace(-_Z_MAX, _Z_MAX, 2 * _Z_MAX * _POINTS_PER_Z + 1)
_MASS = np.diff(np.r_[0, ndtr((_Z[1:] + _Z[:-1]) / 2), 1])


@dataclass(frozen=True, eq=False)
class Forecast:
    """The distribution of each of T steps, in the unit of the history that it was made from."""

    levels: np.ndarray
    """[Q] rising probabilities, at least three."""
    quantiles: np.ndarray
    """[Q, T], never crossing."""
    floor: np.ndarray
    """[T] where the lower tail ends."""
    ceiling: np.ndarray
    """[T] where the upper tail ends."""
    range_steps: float = 0.0
    """The range to give `copula.correlate`."""
    model: str = ""
    """The model that was used, which after a fallback is not the one that was asked for."""
    notices: list[str] = field(default_factory=list)

    @property
    def mean(self) -> np.ndarray:
        """[T] the mean of what `draw` gives for standard normals."""
        return self._table() @ _MASS

    def draw(self, normals: np.ndarray) -> np.ndarray:
        """F⁻¹(Φ(z)) for standard normals [..., T]. Single precision stays single."""
        if normals.shape[-1] != self.quantiles.shape[1]:
            raise ValueError(f"normals of shape {normals.shape} do not have one column per step")
        rows = np.ascontiguousarray(normals, np.result_type(normals, np.float32))
        return _look_up(self._table(), rows.reshape(-1, rows.shape[-1])).reshape(normals.shape)

    def _table(self) -> np.ndarray:
        """[T, Z] the value at every tabulated z."""
        gaps = np.diff(self.quantiles, axis=0)
        table = self.quantiles[0][:, None] + gaps.T @ _gap_shares(tuple(self.levels))
        return np.clip(table, self.floor[:, None], self.ceiling[:, None])


@njit(cache=True, nogil=True)
def _look_up(table: np.ndarray, normals: np.ndarray) -> np.ndarray:
    values = np.empty_like(normals)
    for row in range(normals.shape[0]):
        for step in range(normals.shape[1]):
            position = (min(max(normals[row, step], -_Z_MAX), _Z_MAX) + _Z_MAX) * _POINTS_PER_Z
            cell = min(max(int(position), 0), table.shape[1] - 2)
            low, high = table[step, cell], table[step, cell + 1]
            values[row, step] = low + (position - cell) * (high - low)
    return values


@cache
def _gap_shares(levels: tuple[float, ...]) -> np.ndarray:
    """[Q − 1, Z] how much of each gap between two quantiles lies below each tabulated z.

    Between levels the value is linear in z. Above the last level it is
    q[-1] + s·ln((1 − level[-1]) / (1 − u)), with the scale s of the exponential distribution
    through the last and the third last quantile. The lower tail mirrors this.
    """
    knots = ndtri(levels)[:, None]
    shares = np.clip((_Z - knots[:-1]) / np.diff(knots, axis=0), 0, 1)
    shares[:2] -= _tail(ndtr(_Z), levels[0], levels[2])
    shares[-2:] += _tail(ndtr(-_Z), 1 - levels[-1], 1 - levels[-3])
    return shares


def _tail(beyond: np.ndarray, outer: float, inner: float) -> np.ndarray:
    return np.maximum(np.log(outer / beyond), 0) / np.log(inner / outer)


def widened_levels(cases: float) -> np.ndarray:
    """The levels to read from a few independent `cases`, so that new values keep to LEVELS.

    The quantiles of a small sample lie too close together for what comes next. Student's
    prediction interval says by how much.
    """
    return ndtr(stdtrit(cases - 1, LEVELS) * np.sqrt(1 + 1 / cases))


def bounded(quantiles: np.ndarray, floor: np.ndarray, ceiling: np.ndarray) -> Forecast:
    """A model's quantiles [Q, T] at LEVELS, put in order and held within their bounds."""
    return Forecast(LEVELS, np.clip(np.sort(quantiles, axis=0), floor, ceiling), floor, ceiling)
