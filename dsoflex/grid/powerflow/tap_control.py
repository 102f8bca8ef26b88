"""The outer loop of a power flow with regulated transformers, as in pandapower's `run_control`.

A flow starts at given taps. Each regulator whose busbar lies outside its band moves its tap, and
the flow is solved again.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from dsoflex.grid.model.regulators import Regulator
from dsoflex.grid.powerflow.kernel import Batch, Circuit, solve_flows

_MOST_MOVES = 30
"""A regulator that is not at rest by then hunts, and the flow has no solution."""
_FINEST_TAP = 0.25
"""Circuits are factorised at multiples of this, and flows between them are interpolated."""

CircuitAt = Callable[[tuple[float, ...]], Circuit]
"""An island with these taps, one for each of its loops."""


class ControlLoop(NamedTuple):
    """A regulator in one network state."""

    regulator: Regulator
    number: int
    """Its position among the feeder's regulators."""
    busbar: np.ndarray
    """The constraints that hold the busbar's voltage, one for each phase."""
    start: float
    lowest: float
    highest: float
    pu_per_tap: float
    """Roughly what one tap more does to that voltage."""

    @classmethod
    def of(cls, regulator: Regulator, number: int, trafo: pd.Series, busbar: np.ndarray) -> Self:
        """`trafo` is its row in that state."""
        reverses = np.cos(np.radians(np.nan_to_num(float(trafo["tap_step_degree"])))) < 0
        sign = -1 if (trafo["tap_side"] == "hv") != reverses else 1
        start, lowest, highest = map(float, trafo[["tap_pos", "tap_min", "tap_max"]])
        pu_per_tap = sign * trafo["tap_step_percent"] / 100
        return cls(regulator, number, busbar, start, lowest, highest, pu_per_tap)

    def vm_pu(self, values: np.ndarray) -> np.ndarray:
        """The mean of the busbar's phases [...], from `values[..., constraint]`."""
        return values[..., self.busbar].mean(axis=-1)

    def moved(self, vm_pu: np.ndarray, taps: np.ndarray) -> np.ndarray:
        """The next taps [flow]."""
        _, lower_pu, upper_pu, set_pu = self.regulator
        is_outside = (vm_pu < lower_pu) | (vm_pu > upper_pu)
        if set_pu is None:
            move = np.sign((lower_pu - vm_pu) * self.pu_per_tap)
        else:
            move = (set_pu - vm_pu) / self.pu_per_tap
        reach = (np.minimum(self.lowest, taps), np.maximum(self.highest, taps))
        return np.where(is_outside, np.clip(taps + move, *reach), taps)


def factorised_taps(taps: np.ndarray) -> np.ndarray:
    """The nearest taps at which a circuit is made."""
    return np.round(taps / _FINEST_TAP) * _FINEST_TAP


def solve_regulated(
    circuit_at: CircuitAt,
    loops: Sequence[ControlLoop],
    batch: Batch,
    flows: np.ndarray,
    start_taps: np.ndarray,
) -> np.ndarray:
    """Like `solve_flows`, from `start_taps[flow, loop]`. Returns the taps at rest, likewise.

    NaN stands for the stated tap, and ±inf for the highest and the lowest.
    """
    given_kvar = batch.q_kvar[flows]
    stated, lowest, highest = np.transpose([(of.start, of.lowest, of.highest) for of in loops])
    unset = [np.isnan(start_taps), start_taps == -np.inf, start_taps == np.inf]
    start_taps = np.select(unset, [stated, lowest, highest], start_taps)
    taps = start_taps.copy()
    moving = np.arange(len(flows))
    for _ in range(_MOST_MOVES + 1):
        rows = flows[moving]
        batch.q_kvar[rows] = given_kvar[moving]
        _solve_between_taps(circuit_at, taps[moving], batch, rows)
        values = batch.values[rows]
        moved = np.column_stack(
            [loop.moved(loop.vm_pu(values), taps[moving, n]) for n, loop in enumerate(loops)]
        )
        has_moved = (moved != taps[moving]).any(axis=1) & batch.converged[rows]
        moving = moving[has_moved]
        taps[moving] = moved[has_moved]
        if not len(moving):
            break
    batch.converged[flows[moving]] = False
    return np.where(batch.converged[flows, None], taps, start_taps)


def _solve_between_taps(
    circuit_at: CircuitAt, taps: np.ndarray, batch: Batch, flows: np.ndarray
) -> None:
    """Interpolation keeps a stepless tap within about 10⁻⁵ pu of its exact flow."""
    nearest = factorised_taps(taps)
    offsets = (taps - nearest) / _FINEST_TAP
    if not offsets.any():
        _solve_at_taps(circuit_at, nearest, batch, flows)
        return
    own_values = np.ix_(flows, circuit_at(tuple(nearest[0])).outputs[:, 0])
    given_kvar = batch.q_kvar[flows]
    shares = np.abs(offsets)
    corners = [(1 - shares.sum(axis=1), nearest)]
    for loop, unit in enumerate(np.eye(taps.shape[1])):
        corners.append((shares[:, loop], nearest + _FINEST_TAP * np.sign(offsets) * unit))
    values = q_kvar = 0.0
    for weights, corner in corners:
        batch.q_kvar[flows] = given_kvar
        _solve_at_taps(circuit_at, corner, batch, flows)
        with np.errstate(invalid="ignore", over="ignore"):  # Of flows without a solution.
            values += weights[:, None] * batch.values[own_values]
            q_kvar += weights[:, None] * batch.q_kvar[flows]
    batch.values[own_values] = values
    batch.q_kvar[flows] = q_kvar


def _solve_at_taps(
    circuit_at: CircuitAt, taps: np.ndarray, batch: Batch, flows: np.ndarray
) -> None:
    distinct, group_of_flow = np.unique(taps, axis=0, return_inverse=True)
    for group, of_group in enumerate(distinct.tolist()):
        solve_flows(circuit_at(tuple(of_group)), batch, flows[group_of_flow.ravel() == group])


def dead_band_violation(
    loops: Sequence[ControlLoop], values: np.ndarray, constraints: pd.DataFrame
) -> np.ndarray:
    """What scaled violations gain if a busbar lies at the worse edge of its band instead.

    `values` and the result are [..., constraint].
    """
    rise_pu = np.zeros((*values.shape[:-1], 1))
    fall_pu = rise_pu.copy()
    for loop in loops:
        vm_pu = loop.vm_pu(values)[..., None]
        rise_pu = np.fmax(rise_pu, loop.regulator.vm_upper_pu - vm_pu)
        fall_pu = np.fmax(fall_pu, vm_pu - loop.regulator.vm_lower_pu)
    # At a lower voltage the same power takes more current, and drops more voltage on its way.
    fall_pu *= 1.2
    kinds = constraints["kind"].to_numpy()
    gain = np.select(
        [
            kinds == "overvoltage",
            kinds == "undervoltage",
            np.isin(kinds, ["overload", "unbalance"]),
        ],
        [rise_pu, fall_pu, fall_pu * np.nan_to_num(values)],
    )
    return gain / constraints["scale"].to_numpy()
