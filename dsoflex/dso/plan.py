"""The state of one subnetwork's planning. It is a value: each step of planning makes a new one."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from dsoflex.dso.homes.candidates import CandidateSet, Pick
from dsoflex.dso.model_planner import ModelPlanner
from dsoflex.dso.opf.solver import Solution
from dsoflex.dso.subnetwork import TIGHTENED, Subnetwork

MOVED_KW = 1e-3
"""A change below this is none."""


@dataclass(frozen=True, eq=False)
class SubnetworkPlan:
    subnetwork: Subnetwork
    """With the margins that the plan is to keep."""
    homes: Sequence[CandidateSet]
    """In the order of `subnetwork.homes`."""
    rng: np.random.Generator
    """The stream that its swarm draws from."""
    solution: Solution
    """The plan so far, in which a home may run a blend of its candidates."""
    weights: Sequence[np.ndarray]
    """Of each home's candidates in that blend. Candidates learnt since then have none."""
    shifted_kwh: float = 0.0
    cost: float = np.inf
    """The price of its remedial action, plus its shifted energy."""
    value: float = 0.0
    """What its flexibility is worth to the grid, in the same unit."""
    spared: frozenset[int] | None = None
    """The positions of the homes that the swarm has chosen not to call, once it has."""
    model_planner: ModelPlanner = field(default_factory=ModelPlanner)
    """Plans that follow from one another share it."""

    @classmethod
    def at_rest(
        cls, subnetwork: Subnetwork, homes: Sequence[CandidateSet], rng: np.random.Generator
    ) -> Self:
        """Nothing is asked: every home runs its candidate 0."""
        change_kw = np.reshape([home.change_kw[0] for home in homes], (-1, len(subnetwork.p_kw)))
        solution = Solution.without_remedies(subnetwork, change_kw)
        weights = [np.eye(1, len(home.x_kw))[0] for home in homes]
        shifted_kwh = sum(float(home.shifted_kwh(home.x_kw[0])) for home in homes)
        return cls(subnetwork, homes, rng, solution, weights, shifted_kwh)

    @property
    def at_rest_kw(self) -> np.ndarray:
        """The change at each meter if nothing more is asked, [home, step]."""
        return np.array([home.change_kw[0] for home in self.homes])

    @property
    def committed_kw(self) -> np.ndarray:
        """The change at each meter that its home has agreed to, [home, step]."""
        changes_kw = [home.change_kw[home.committed] for home in self.homes]
        return np.reshape(changes_kw, (-1, len(self.subnetwork.p_kw)))

    @property
    def is_open(self) -> np.ndarray:
        """[home]: whether it is still worth asking."""
        return np.array([home.is_open for home in self.homes], bool)

    @property
    def is_moved(self) -> np.ndarray:
        """[home]: whether it is open, and the plan changes its power."""
        return self.is_open & (np.abs(self.solution.change_kw).max(axis=1) > MOVED_KW)

    @property
    def remedial_kwh(self) -> float:
        """What the tightened case still curtails and sheds."""
        hours = self.subnetwork.feeder.horizon.hours
        return float(np.abs(self.solution.remedial_kw[TIGHTENED]).sum() * hours)

    def shifted_by(self, picks: Sequence[Pick]) -> np.ndarray:
        """The energy that each home shifts with its pick, [home]."""
        pairs = zip(self.homes, picks, strict=True)
        return np.array([home.shifted_kwh(pick.x_kw) for home, pick in pairs])

    def has_work(self) -> bool:
        """Something can be asked, and something needs to be."""
        if not self.is_open.any():
            return False
        if any(home.committed for home in self.homes):
            return True
        added_kw = self.subnetwork.at_points(self.at_rest_kw)
        return bool(self.subnetwork.tightened_violation(added_kw).max(initial=0) > 0)
