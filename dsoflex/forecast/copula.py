"""The Gaussian copula that ties a forecast's steps together."""

import math

import numpy as np
from numba import njit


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
