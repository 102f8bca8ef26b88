"""The Gaussian copula that ties a forecast's steps together."""

import math

import numpy as np


def correlate(white: np.ndarray, range_steps: float) -> np.ndarray:
    """Standard normals [..., T] with covariance exp(−|k1 − k2| / range) from white noise.

    This covariance is that of a first-order autoregression, so its Cholesky factor is the
    recursion z[k] = ρ·z[k−1] + √(1 − ρ²)·w[k], ρ = exp(−1 / range). Range 0 is independence.
    """
    rho = math.exp(-1 / range_steps) if range_steps > 0 else 0.0
    # Time goes first in memory, so that each turn of the loop works on one contiguous block.
    normals = np.array(np.moveaxis(white, -1, 0), np.result_type(white, np.float32), order="C")
    normals[1:] *= math.sqrt(1 - rho**2)
    for step in range(1, len(normals)):
        normals[step] += rho * normals[step - 1]
    return np.ascontiguousarray(np.moveaxis(normals, 0, -1))
