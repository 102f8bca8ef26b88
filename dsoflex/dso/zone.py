"""What the DSO knows of one electrically independent part of the grid."""

from dataclasses import dataclass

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
    margin: np.ndarray
    """What the cautious case adds to each check's excess, [step, check]."""

    def at_points(self, change_kw: np.ndarray) -> np.ndarray:
        """The homes' changes [..., home, step] as [..., step, point]."""
        return change_kw.swapaxes(-1, -2) @ np.eye(self.p_kw.shape[1])[self.point_of_home]

    def excess(self, added_kw: np.ndarray | float) -> np.ndarray:
        """Each check's excess on the expected day with this power added, by AC power flow."""
        return self.feeder.excess(self.feeder.solve(self.p_kw + added_kw, self.q_kvar))

    def slopes(self, added_kw: np.ndarray, step: int, checks: np.ndarray) -> np.ndarray:
        """d excess / d kW as [check, point], with `added_kw[point]` added in that step."""
        return self.feeder.sensitivity(self.p_kw[step] + added_kw, self.q_kvar[step], step, checks)


def shifted_kwh(change_kw: np.ndarray, hours: float) -> np.ndarray:
    """Half of Σ|change|·Δt over the last axis, so that a kWh moved in time counts once."""
    return np.abs(change_kw).sum(axis=-1) * hours / 2
