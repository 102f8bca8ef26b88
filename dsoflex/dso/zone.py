"""What the DSO knows of one electrically independent part of the grid."""

from dataclasses import dataclass, field

import numpy as np

from dsoflex.grid.feeder import Feeder

EXPECTED, CAUTIOUS = 0, 1
"""The two cases that a plan must serve: the expected day, and that day plus the safety margins."""


@dataclass
class Zone:
    feeder: Feeder
    p_kw: np.ndarray
    """Expected power with every home at its default, [step, point]."""
    q_kvar: np.ndarray
    generation_kw: np.ndarray
    """What could be curtailed, [case, step, point]."""
    load_kw: np.ndarray
    """What could be shed with every home at its default, [case, step, point]."""
    homes: list[str]
    point_of_home: np.ndarray
    margin: np.ndarray = field(init=False)
    """What the cautious case adds to each check's excess, [step, check]."""
    more_pv_kw: np.ndarray = field(init=False)
    """The part of the margins that the cautious case carries as real power, [step, point]."""

    def __post_init__(self) -> None:
        self.margin = self._rest = np.zeros(self.feeder.limit.shape)
        self.more_pv_kw = np.zeros(self.p_kw.shape)

    def set_margin(self, margin: np.ndarray) -> None:
        """Where PV causes a violation, the cautious case gets as much more PV as the margin means.

        Merely added to a current, a large margin could not be curtailed away: the expected flow
        would turn round first.
        """
        expected, steps = self.excess(0.0), np.arange(len(margin))
        worst = np.argmax(expected + margin, axis=1)
        most_kw = self.generation_kw[EXPECTED] - self.generation_kw[CAUTIOUS]
        rise = _difference(self.excess(most_kw), expected)[steps, worst]
        caused = ((expected + margin)[steps, worst] > 0) & (rise > 0)
        share = np.where(caused, margin[steps, worst] / rise.clip(1e-9), 0).clip(max=1)
        self.margin, self.more_pv_kw = margin, share[:, None] * most_kw
        self._rest = margin - _difference(self.excess(self.more_pv_kw), expected)

    def at_points(self, change_kw: np.ndarray) -> np.ndarray:
        """The homes' changes [..., home, step] as [..., step, point]."""
        return change_kw.swapaxes(-1, -2) @ np.eye(self.p_kw.shape[1])[self.point_of_home]

    def excess(self, added_kw: np.ndarray | float) -> np.ndarray:
        """Each check's excess on the expected day with this power added, by AC power flow."""
        return self.feeder.excess(self.feeder.solve(self.p_kw + added_kw, self.q_kvar))

    def cautious_excess(self, added_kw: np.ndarray | float) -> np.ndarray:
        """The same with the safety margins."""
        return self.excess(added_kw + self.more_pv_kw) + self._rest

    def slopes(self, added_kw: np.ndarray, case: int, step: int, checks: np.ndarray) -> np.ndarray:
        """d excess / d kW as [check, point], with `added_kw[point]` added in that step."""
        p_kw = self.p_kw[step] + added_kw + (case == CAUTIOUS) * self.more_pv_kw[step]
        return self.feeder.sensitivity(p_kw, self.q_kvar[step], step, checks)


def _difference(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Zero where either has no finite value."""
    finite = np.isfinite(one) & np.isfinite(other)
    return np.subtract(one, other, out=np.zeros(one.shape), where=finite)


def shifted_kwh(change_kw: np.ndarray, hours: float) -> np.ndarray:
    """Half of Σ|change|·Δt over the last axis, so that a kWh moved in time counts once."""
    return np.abs(change_kw).sum(axis=-1) * hours / 2
