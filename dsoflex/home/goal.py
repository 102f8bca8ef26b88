"""What an answer to a request strives for."""

from dataclasses import dataclass

import numpy as np

from dsoflex.home.programme import Programme, Term

# Weights that rank the aims. Total overshoot stands between the other two, or one impossible
# step would excuse the home from all the others.
_WORST_OVERSHOOT = 3000.0
_TOTAL_OVERSHOOT = 30.0


@dataclass(frozen=True)
class Goal:
    """The least worst overshoot of a band, then the least in total, then the least Σ|x − near|."""

    near_kw: np.ndarray
    lower_kw: np.ndarray
    upper_kw: np.ndarray

    @classmethod
    def nearest(cls, trajectory_kw: np.ndarray) -> "Goal":
        open_kw = np.full(len(trajectory_kw), np.inf)
        return cls(trajectory_kw, -open_kw, open_kw)

    def overshoot_kw(self, x_kw: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(self.lower_kw - x_kw, x_kw - self.upper_kw), 0)

    def cost(self, x_kw: np.ndarray) -> np.ndarray:
        over_kw = self.overshoot_kw(x_kw)
        overshoot = _WORST_OVERSHOOT * over_kw.max(axis=-1) + _TOTAL_OVERSHOOT * over_kw.sum(
            axis=-1
        )
        return overshoot + np.abs(x_kw - self.near_kw).sum(axis=-1)

    def add_change(self, programme: Programme, power: list[Term]) -> tuple[np.ndarray, np.ndarray]:
        """Columns for how far the power lies above and below `near_kw`."""
        count = len(self.near_kw)
        above, below = programme.columns(count, cost=1), programme.columns(count, cost=1)
        programme.rows([*power, (-1, above), (1, below)], self.near_kw, self.near_kw)
        return above, below

    def add_to(self, programme: Programme, power: list[Term]) -> None:
        """Makes `cost` the programme's objective."""
        above, below = self.add_change(programme, power)
        worst = programme.columns(1, cost=_WORST_OVERSHOOT)
        for sign, edge_kw in ((1, self.lower_kw), (-1, self.upper_kw)):
            at = np.flatnonzero(np.isfinite(edge_kw))
            over = programme.columns(len(at), cost=_TOTAL_OVERSHOOT)
            change = [(sign, above[at]), (-sign, below[at])]
            programme.rows([*change, (1, over)], lower=sign * (edge_kw - self.near_kw)[at])
            programme.rows([(1, over), (-1, worst.repeat(len(at)))], upper=0)
