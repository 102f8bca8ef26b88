"""Curtailment and load shedding for thousands of power flows at once, in merit order.

In each flow the most local violated constraint is cleared by the points that relieve it best,
which is optimal for that constraint alone. AC power flow then shows what is left. On a radial
feeder this comes close to an OPF, which would take far too long for so many flows.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from dsoflex.grid.powerflow.constraints import VIOLATION_TOLERANCE
from dsoflex.grid.powerflow.feeder import Feeder

_MOST_PASSES = 40
_BACK_OFF = 0.04
"""The last pass aims this far inside the limit, in scaled violation."""
_NEAR = 0.5
_DAMPING = 0.75
"""A violation beyond `_NEAR` is cut by this share only, since nothing cut is ever given back."""
_UNSOLVED_CUT = 0.2
"""A flow without a solution loses this share of its load or generation in each pass."""
_NEGLIGIBLE = 1e-6
# Clearing a far bus also relieves the transformer, but seldom the other way round.
_LOCALITY = {"bus": 2, "line": 1, "switch": 1}
CURTAIL, SHED = 0, 1
"""Positions on a `remedy` axis."""


class Remedies(NamedTuple):
    """What may be done in each flow. A remedy keeps the power factor of what it cuts."""

    most_kw: np.ndarray
    """[flow, remedy, point], not negative."""
    tan_phi: np.ndarray
    """[flow, remedy, point]"""


def clear_in_merit_order(
    feeder: Feeder,
    steps: np.ndarray,
    p_kw: np.ndarray,
    q_kvar: np.ndarray,
    remedies: Remedies,
    taps: np.ndarray | None = None,
) -> np.ndarray:
    """The kW curtailed and shed, [flow, remedy, point], for powers [flow, point] at `steps[flow]`.

    Where a violation cannot be cleared, it is all that helps against it. Regulators start at
    `taps[flow, regulator]`.
    """
    locality = np.array([_LOCALITY.get(name, 0) for name in feeder.constraints["element"]], float)
    direction = np.array([1.0, -1.0])[:, None]
    sensitivities = _Sensitivities(feeder)
    used_kw = np.zeros(remedies.most_kw.shape)
    beyond_help = np.zeros((len(steps), len(locality)), bool)
    flows = np.arange(len(steps))
    for _ in range(_MOST_PASSES):
        so_far_kw = used_kw[flows]
        tan_phi = remedies.tan_phi[flows]
        so_far_kvar = so_far_kw * tan_phi
        now_kw = p_kw[flows] + (so_far_kw[:, CURTAIL] - so_far_kw[:, SHED])
        now_kvar = q_kvar[flows] + (so_far_kvar[:, CURTAIL] - so_far_kvar[:, SHED])
        solved = feeder.solve(now_kw, now_kvar, steps[flows], None if taps is None else taps[flows])
        violation = feeder.scaled_violation(solved, steps[flows])
        left_kw = np.ascontiguousarray(remedies.most_kw[flows] - so_far_kw)
        is_importing = now_kw.sum(axis=1) > 0

        for row in np.flatnonzero(~solved.converged):
            remedy = SHED if is_importing[row] else CURTAIL
            used_kw[flows[row], remedy] += _UNSOLVED_CUT * left_kw[row, remedy]

        violated = (violation > VIOLATION_TOLERANCE) & ~beyond_help[flows]
        rows = np.flatnonzero(violated.any(axis=1) & solved.converged)
        chosen = _most_local(violation[rows], violated[rows], locality)
        per_kw, per_kvar = sensitivities.of(
            steps[flows[rows]], chosen, now_kw[rows], now_kvar[rows]
        )
        relief_per_kw = -direction * (per_kw + per_kvar * tan_phi[rows])
        beyond = violation[rows, chosen]
        needed = np.where(beyond > _NEAR, _DAMPING * beyond, beyond + _BACK_OFF)
        taken_kw = _best_first(np.ascontiguousarray(relief_per_kw), left_kw[rows], needed)
        used_kw[flows[rows]] += taken_kw
        beyond_help[flows[rows], chosen] = taken_kw.sum(axis=(1, 2)) < _NEGLIGIBLE

        flows = flows[violated.any(axis=1)]
        if not len(flows):
            break
    return used_kw


@njit(cache=True, nogil=True)
def _most_local(violation: np.ndarray, violated: np.ndarray, locality: np.ndarray) -> np.ndarray:
    """[flow]: the worst of the violated constraints that have the highest locality."""
    chosen = np.zeros(len(violation), np.int64)
    for flow in range(len(violation)):
        worst = (-np.inf, -np.inf)
        for constraint in range(len(locality)):
            candidate = (locality[constraint], violation[flow, constraint])
            if violated[flow, constraint] and candidate > worst:
                worst = candidate
                chosen[flow] = constraint
    return chosen


@njit(cache=True, nogil=True)
def _best_first(relief_per_kw: np.ndarray, left_kw: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """The continuous knapsack: the least kW [flow, remedy, point] that relieve `needed[flow]`."""
    flows, remedies, points = left_kw.shape
    merit = relief_per_kw.reshape(flows, remedies * points)
    available_kw = left_kw.reshape(merit.shape)
    taken_kw = np.zeros(merit.shape)
    untried = np.empty(remedies * points)
    for flow in range(flows):
        for option in range(len(untried)):
            untried[option] = merit[flow, option] if available_kw[flow, option] > 0 else 0.0
        still_needed = needed[flow]
        # A few points are enough as a rule, so picking the best each time beats sorting all.
        while still_needed > 0:
            best = -1
            best_merit = _NEGLIGIBLE
            for option in range(len(untried)):
                if untried[option] > best_merit:
                    best = option
                    best_merit = untried[option]
            if best < 0:
                break
            untried[best] = 0.0
            taken_kw[flow, best] = min(still_needed / best_merit, available_kw[flow, best])
            still_needed -= best_merit * available_kw[flow, best]
    return taken_kw.reshape(left_kw.shape)


class _Sensitivities:
    """Flows that break the same constraint in the same direction share the first one's."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._known: dict[int, np.ndarray] = {}

    def of(
        self, steps: np.ndarray, constraints: np.ndarray, p_kw: np.ndarray, q_kvar: np.ndarray
    ) -> np.ndarray:
        """Of each flow's constraint, per kW and per kvar: [2, flow, 1, point]."""
        states = self._feeder.timeline.state_of_step[steps]
        is_importing = p_kw.sum(axis=1) > 0
        shape = (len(self._feeder.timeline.states), len(self._feeder.constraints), 2)
        keys = np.ravel_multi_index((states, constraints, is_importing), shape)
        distinct, first_rows, key_of_flow = np.unique(keys, return_index=True, return_inverse=True)
        by_key = np.empty((2, len(distinct), 1, p_kw.shape[1]))
        for position, (key, row) in enumerate(zip(distinct.tolist(), first_rows, strict=True)):
            if key not in self._known:
                point = (p_kw[row], q_kvar[row], steps[row], constraints[row : row + 1])
                per_kw = self._feeder.sensitivity(*point)
                per_kvar = self._feeder.sensitivity(*point, reactive=True)
                self._known[key] = np.array([per_kw, per_kvar])
            by_key[:, position] = self._known[key]
        return by_key.take(key_of_flow, axis=1)
