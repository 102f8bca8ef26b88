"""What the DSO knows of one electrically independent part of the grid.

A plan serves two cases: the *expected* day, and the *tightened* case, in which every constraint
carries a safety margin. Violations are scaled as `grid.powerflow.constraints` defines.

What flexibility cannot do is left to *remedial action*: PV curtailment and load shedding.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dsoflex.grid.powerflow.feeder import Feeder

EXPECTED, TIGHTENED = 0, 1
"""Positions on an array's `case` axis."""
REMEDIAL_COST = 100.0
"""Of a kWh curtailed or shed, in either case; a kWh shifted costs 1."""
_NEW_VIOLATION_FACTOR = 5.0
"""So many times dearer in a step that needs none without control: moving a violation is no cure."""

Added = np.ndarray | float


class Reducible(NamedTuple):
    """Generation that could be curtailed, or load that could be shed; each [case, step, point]."""

    kw: np.ndarray
    tan_phi: np.ndarray
    """Its reactive over its active power, which stays so when it is reduced."""

    @classmethod
    def of(cls, p_kw: np.ndarray, q_kvar: np.ndarray) -> "Reducible":
        """From its active and reactive power, in the direction in which it flows."""
        return cls(p_kw, np.divide(q_kvar, p_kw, out=np.zeros(p_kw.shape), where=p_kw > 1e-6))

    @classmethod
    def of_homes(
        cls, base_kw: np.ndarray, base_kvar: np.ndarray, total_kw: np.ndarray
    ) -> "Reducible":
        """Load whose `total_kw` includes devices. They take no kvar, and may discharge."""
        return cls(total_kw, cls.of(np.maximum(base_kw, total_kw), base_kvar).tan_phi)


@dataclass(frozen=True, eq=False)
class Subnetwork:
    """Power is positive when consumed. Make one with `without_margins`."""

    feeder: Feeder
    p_kw: np.ndarray
    """Expected power with every home at its default, [step, point]."""
    q_kvar: np.ndarray
    generation: Reducible
    load: Reducible
    """With every home at its default."""
    homes: list[str]
    point_of_home: np.ndarray
    margin: np.ndarray
    """What the tightened case adds to each scaled violation, [step, constraint]."""
    extra_pv_kw: np.ndarray
    """The part of the margins that the tightened case carries as real power, [step, point]."""
    added_margin: np.ndarray
    """The rest of the margins, which is added to the flow's result, [step, constraint]."""
    remedial_price: np.ndarray
    """Of a kW curtailed or shed for one step, [case, step]."""
    unavoidable: np.ndarray
    """Violation that is overlooked because no remedial action could clear it, [case, step]."""

    @classmethod
    def without_margins(
        cls,
        feeder: Feeder,
        p_kw: np.ndarray,
        q_kvar: np.ndarray,
        *,
        generation: Reducible,
        load: Reducible,
        homes: list[str],
        point_of_home: np.ndarray,
    ) -> Self:
        """A subnetwork whose two cases are still alike. The arguments are the fields."""
        no_margin = np.zeros(feeder.limit.shape)
        subnetwork = cls(
            feeder=feeder,
            p_kw=p_kw,
            q_kvar=q_kvar,
            generation=generation,
            load=load,
            homes=homes,
            point_of_home=point_of_home,
            margin=no_margin,
            extra_pv_kw=np.zeros(p_kw.shape),
            added_margin=no_margin,
            remedial_price=np.zeros((2, len(p_kw))),
            unavoidable=np.zeros((2, len(p_kw))),
        )
        return subnetwork.with_margin(no_margin)

    def with_margin(self, margin: np.ndarray) -> Self:
        """Constraint tightening by `margin[step, constraint]`, in scaled violation.

        Where PV causes a violation, the tightened case gets as much more PV as the margin means.
        Merely added to a current, a large margin could not be curtailed away: the expected flow
        would turn round first.
        """
        expected = self._solve(0.0)
        tightened = expected + margin
        worst = (np.arange(len(margin)), np.argmax(tightened, axis=1))
        sunniest_kw = self.generation.kw[EXPECTED] - self.generation.kw[TIGHTENED]
        pv_tan_phi = self.generation.tan_phi[TIGHTENED]
        rise = _finite_difference(self._solve(sunniest_kw, pv_tan_phi * sunniest_kw), expected)[
            worst
        ]
        caused_by_pv = (tightened[worst] > 0) & (rise > 0)
        share = np.where(caused_by_pv, margin[worst] / rise.clip(1e-9), 0).clip(max=1)
        extra_pv_kw = share[:, None] * sunniest_kw
        with_extra_pv = self._solve(extra_pv_kw, pv_tan_phi * extra_pv_kw)
        violated = np.array([expected, tightened]).max(axis=2) > 0
        step_price = REMEDIAL_COST * self.feeder.horizon.hours
        return replace(
            self,
            margin=margin,
            extra_pv_kw=extra_pv_kw,
            added_margin=margin - _finite_difference(with_extra_pv, expected),
            remedial_price=step_price * np.where(violated, 1, _NEW_VIOLATION_FACTOR),
        )

    def at_points(self, change_kw: np.ndarray) -> np.ndarray:
        """The homes' changes [..., home, step] as [..., step, point]."""
        return change_kw.swapaxes(-1, -2) @ np.eye(self.p_kw.shape[1])[self.point_of_home]

    def remedial_kvar(self, remedial_kw: np.ndarray) -> np.ndarray:
        """What goes with curtailment (+) and shedding (−), [case, step, point]."""
        return remedial_kw * np.where(remedial_kw > 0, self.generation.tan_phi, self.load.tan_phi)

    def expected_violation(self, added_kw: Added, added_kvar: Added = 0.0) -> np.ndarray:
        """[..., step, constraint] by AC power flow, with this power [..., step, point] added."""
        violation = self._solve(added_kw, added_kvar)
        violation -= self.unavoidable[EXPECTED, :, None]
        return violation

    def tightened_violation(self, added_kw: Added, added_kvar: Added = 0.0) -> np.ndarray:
        """The same with the safety margins."""
        extra_pv_kvar = self.generation.tan_phi[TIGHTENED] * self.extra_pv_kw
        violation = self._solve(added_kw + self.extra_pv_kw, added_kvar + extra_pv_kvar)
        violation += self.added_margin - self.unavoidable[TIGHTENED, :, None]
        return violation

    def sensitivities(
        self,
        added_kw: np.ndarray,
        case: int,
        step: int,
        constraints: np.ndarray,
        *,
        added_kvar: Added = 0.0,
        reactive: bool = False,
    ) -> np.ndarray:
        """d violation / d kW as [constraint, point], with this power [point] added in that step.

        With `reactive`, it is per kvar.
        """
        p_kw = self.p_kw[step] + added_kw
        q_kvar = self.q_kvar[step] + added_kvar
        if case == TIGHTENED:
            p_kw += self.extra_pv_kw[step]
            q_kvar += self.generation.tan_phi[TIGHTENED, step] * self.extra_pv_kw[step]
        return self.feeder.sensitivity(p_kw, q_kvar, step, constraints, reactive=reactive)

    def _solve(self, added_kw: Added, added_kvar: Added = 0.0) -> np.ndarray:
        flow = self.feeder.solve_in_sequence(self.p_kw + added_kw, self.q_kvar + added_kvar)
        return self.feeder.scaled_violation(flow)


def _finite_difference(minuend: np.ndarray, subtrahend: np.ndarray) -> np.ndarray:
    """Zero where either has no finite value."""
    finite = np.isfinite(minuend) & np.isfinite(subtrahend)
    return np.subtract(minuend, subtrahend, out=np.zeros(minuend.shape), where=finite)


def shifted_kwh(change_kw: np.ndarray, hours: float) -> np.ndarray:
    """Half of Σ|change|·Δt over the last axis, so that a kWh moved in time counts once."""
    return np.abs(change_kw).sum(axis=-1) * hours / 2
