"""Constraint tightening: margins that keep all limits all day in a share of joint scenarios.

Each constraint and step gets the same quantile of its own deviation from the expected day. That
one level is then set so that the share of scenarios with no violation anywhere is high enough.

The deviations depend on who is called: a home that has confirmed a trajectory passes its forecast
errors on to the meter, and one that is left alone meets them with its own control.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dsoflex.dso.subnetwork import Subnetwork

_AT_LIMIT = 0.3
"""A constraint this near to its limit, in scaled violation, is taken to end up at the limit."""


class RiskBudget(NamedTuple):
    """How many of the planning scenarios may have a violation."""

    confidence: float
    scenarios: int
    independent_planning: int
    """Fewer than `scenarios` if a user's own scenarios repeat among them."""
    independent_test: int
    aim: float = 2.5
    """Planning aims so many standard errors above the confidence, as both samples are finite."""

    def failures(self, standard_errors: float | None = None) -> int:
        """At the `aim`, or at so many standard errors above the confidence."""
        standard_errors = self.aim if standard_errors is None else standard_errors
        variance = self.confidence * (1 - self.confidence)
        inverse_sizes = 1 / self.independent_planning + 1 / self.independent_test
        share = 1 - self.confidence - standard_errors * math.sqrt(variance * inverse_sizes)
        return min(max(int(share * self.scenarios), 0), self.scenarios - 1)

    @property
    def tolerated(self) -> int:
        """A finished plan may fail in so many: a standard error above the confidence."""
        return self.failures(min(self.aim, 1.0))

    def margin_rank(self, first_ranks: np.ndarray) -> int:
        """The rank of the least margins that keep the budget; see `first_ranks_beyond`."""
        allowed = self.failures()
        return min(int(np.sort(first_ranks)[allowed]), allowed)


def deviations(subnetwork: Subnetwork, dp_kw: np.ndarray, dq_kvar: np.ndarray) -> np.ndarray:
    """How far each scaled violation lies above the expected day's, [scenario, step, constraint].

    The scenarios differ from that day by `dp_kw` and `dq_kvar`, each [scenario, step, point].
    """
    feeder = subnetwork.feeder
    expected = subnetwork.expected_violation(0.0)
    unknown = ~np.isfinite(expected)
    expected = np.where(unknown, 0, expected)
    deviation = np.empty((len(dp_kw), *expected.shape), np.float32)
    for chunk in feeder.scenario_chunks(len(dp_kw)):
        p_kw = subnetwork.p_kw + dp_kw[chunk]
        flow = feeder.solve_in_sequence(p_kw, subnetwork.q_kvar + dq_kvar[chunk])
        np.subtract(feeder.scaled_violation(flow), expected, out=deviation[chunk])
    deviation[:, unknown] = 0
    return deviation


class DeviationQuantiles(NamedTuple):
    """The upper tail of each constraint's deviations in each step of one subnetwork."""

    largest: np.ndarray
    """[step, constraint, rank], falling."""
    scenario: np.ndarray
    """The scenario that each comes from."""

    @classmethod
    def of(cls, batches: Sequence[np.ndarray], ranks: int) -> Self:
        """The `ranks` largest, from batches of `deviations`."""
        largest = np.zeros((*batches[0].shape[1:], ranks), np.float32)
        scenario = np.zeros(largest.shape, np.int16)
        for step in range(len(largest)):
            negated = np.concatenate([batch[:, step].T for batch in batches], axis=1)
            negated = np.negative(negated, order="C")
            if not np.isfinite(negated).all():
                # A scenario with no solution ranks with the worst that has one.
                worst = np.where(np.isfinite(negated), negated, 0).min(axis=1, keepdims=True)
                negated = np.maximum(negated, worst)
            tail = np.argpartition(negated, ranks - 1, axis=1)[:, :ranks]
            in_tail = np.take_along_axis(negated, tail, axis=1)
            scenario[step] = np.take_along_axis(tail, in_tail.argsort(), axis=1)
            largest[step] = (-np.sort(in_tail)).clip(0)
        return cls(largest, scenario)

    def first_ranks_beyond(self, room: np.ndarray, scenarios: int) -> np.ndarray:
        """[scenario]: its first rank among the deviations beyond `room[step, constraint]`.

        A scenario with no such deviation gets the number of ranks.
        """
        beyond = self.largest > room[..., None]
        first_rank = np.full(scenarios, self.largest.shape[-1])
        np.minimum.at(first_rank, self.scenario[beyond], np.nonzero(beyond)[2])
        return first_rank


@dataclass(frozen=True)
class Tightening:
    """Fits the margins of all subnetworks together, since a scenario fails if any of them does.

    Its methods take the subnetworks and, for each, a plan's change at the meters [home, step].
    """

    quantiles: Callable[[frozenset[str]], Sequence[DeviationQuantiles]]
    """Of each subnetwork, if these homes are called and the others are left alone.

    They have one rank more than the confidence itself allows failures.
    """
    budget: RiskBudget
    called: frozenset[str] = frozenset()

    def with_called(self, homes: Iterable[str]) -> Self:
        return replace(self, called=frozenset(homes))

    def with_aim(self, standard_errors: float) -> Self:
        return replace(self, budget=self.budget._replace(aim=standard_errors))

    def failures(self, subnetworks: Sequence[Subnetwork], changes_kw: Sequence[np.ndarray]) -> int:
        """In how many of the planning scenarios the plans break a limit, as far as the tails go."""
        rooms = [
            subnetwork.margin - _violation(subnetwork, change_kw)
            for subnetwork, change_kw in zip(subnetworks, changes_kw, strict=True)
        ]
        return int((self._first_ranks(rooms) < self._tails[0].largest.shape[-1]).sum())

    def falls_short(
        self, subnetworks: Sequence[Subnetwork], changes_kw: Sequence[np.ndarray]
    ) -> bool:
        """Whether the plans use so much room that they come within a standard error of failing."""
        rooms = [
            subnetwork.margin - _violation(subnetwork, change_kw).clip(max=0)
            for subnetwork, change_kw in zip(subnetworks, changes_kw, strict=True)
        ]
        failing = self._first_ranks(rooms) <= self.budget.failures()
        return bool(failing.sum() > self.budget.tolerated)

    def margins(
        self, subnetworks: Sequence[Subnetwork], changes_kw: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """The least margins [step, constraint] under which plans like these fail seldom enough.

        Constraints at their limit are taken to stay there whatever the margin becomes; the others
        keep the room that they have.
        """
        rooms = []
        for subnetwork, change_kw in zip(subnetworks, changes_kw, strict=True):
            violation = _violation(subnetwork, change_kw)
            rooms.append(np.where(violation >= -_AT_LIMIT, 0, subnetwork.margin - violation))
        rank = self.budget.margin_rank(self._first_ranks(rooms))
        return [tail.largest[..., rank].astype(float) for tail in self._tails]

    @property
    def _tails(self) -> Sequence[DeviationQuantiles]:
        return self.quantiles(self.called)

    def _first_ranks(self, rooms: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(self._tails, rooms, strict=True)
        count = self.budget.scenarios
        return np.min([tail.first_ranks_beyond(room, count) for tail, room in pairs], axis=0)


def _violation(subnetwork: Subnetwork, change_kw: np.ndarray) -> np.ndarray:
    return subnetwork.tightened_violation(subnetwork.at_points(change_kw))
