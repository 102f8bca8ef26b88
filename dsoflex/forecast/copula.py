"""The Gaussian copula that ties a forecast's steps together."""

import math

import numpy as np
from numba import njit

from dsoflex.forecast.distribution import Forecast
from dsoflex.forecast.scores import variogram_score

_RANGES_HOURS = (0.1, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 5.0, 8.0, 14.0, 24.0)
_TRIAL_SCENARIOS, _TRIAL_LAGS = 40, 6


def correlate(white: np.ndarray, range_steps: float) -> np.ndarray:
    """Standard normals [..., T] with covariance exp(−|k1 − k2| / range) from white noise.

    This covariance is that of a first-order autoregression, so its Cholesky factor is the
    recursion z[k] = ρ·z[k−1] + √(1 − ρ²)·w[k], ρ = exp(−1 / range). Range 0 is independence.
    """
    rho = math.exp(-1 / range_steps) if range_steps > 0 else 0.0
    rows = np.ascontiguousarray(white, np.result_type(white, np.float32))
    return _recur(rows.reshape(-1, rows.shape[-1]), rho).reshape(white.shape)


@njit(cache=True, nogil=True)
def _recur(white: np.ndarray, rho: float) -> np.ndarray:
    normals = np.empty_like(white)
    fresh = math.sqrt(1 - rho**2)
    for row in range(white.shape[0]):
        normals[row, 0] = normal = white[row, 0]
        for step in range(1, white.shape[1]):
            normal = rho * normal + fresh * white[row, step]
            normals[row, step] = normal
    return normals


def best_range_hours(trials: list[Forecast], observed: np.ndarray) -> float:
    """The range with the least variogram score on past days: their forecasts, and [days, slots]."""
    slots = observed.shape[1]
    lags = np.unique(np.geomspace(1, slots / 2, _TRIAL_LAGS).round().astype(int))
    # The noise only serves to take an expectation: it is fixed, and the same for every range.
    noise = np.random.default_rng(0)
    scores = np.zeros(len(_RANGES_HOURS))
    for trial, day in zip(trials, observed, strict=True):
        white = noise.standard_normal((_TRIAL_SCENARIOS, slots), np.float32)
        normals = np.array([correlate(white, hours * slots / 24) for hours in _RANGES_HOURS])
        scores += variogram_score(trial.draw(normals), day, lags)
    return _RANGES_HOURS[scores.argmin()]
