"""Finds the envelopes, by sharing out headroom again and again until AC power flow agrees.

An envelope grows from a *base*: the confirmed meter power where that is safe, and otherwise zero.
It first grows towards the other of the two, and then takes its share of what is left.

A *width* is how far a home may go from its base power, in kW. Arrays over `side` have first every
home's width towards import, then every home's towards export.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple, Self

import numpy as np
from numba import njit
from scipy.optimize import linprog

from dsoflex.dso.envelopes.corners import Corners, MeteredGrid
from dsoflex.dso.margins import DeviationQuantiles, RiskBudget
from dsoflex.dso.method import EnvelopeSettings

_BACK_OFF = 0.05
"""Envelopes aim this far inside each limit, in scaled violation."""
_FIRST_WIDTH_KW = 2.0
_MOST_ITERATIONS = 15
_SETTLED_KW = 0.01
_AT_LIMIT = 0.3
_FAR_FACTOR = 2.0
"""No deviation is taken to exceed the largest of the first batch by more than this factor."""

Deviations = Callable[[], Iterator[tuple[np.ndarray, np.ndarray]]]
"""Gives batches of kW and kvar beyond the expected, each [scenario, step, point]."""


class Task(NamedTuple):
    """What one subnetwork's envelopes are made from."""

    grid: MeteredGrid
    plan_is_safe: np.ndarray
    """[step]: whether the confirmed plan keeps all limits with its own safety margins."""
    rating_kw: np.ndarray
    """The most that each home can import, then export, [side]."""
    uncontrolled: Deviations
    """What no envelope limits: the other sites, and all reactive power."""


class Envelopes(NamedTuple):
    """Of one subnetwork. A negative limit means that power must flow the other way."""

    import_kw: np.ndarray
    """[home, step]"""
    export_kw: np.ndarray
    is_safe: np.ndarray
    """[step]: false where the feeder may break a limit although all homes keep theirs."""


class _Box(NamedTuple):
    base_kw: np.ndarray
    """[step, home]"""
    widths_kw: np.ndarray
    """[step, side]"""
    violation: np.ndarray
    """With the margins, [step, row]."""
    in_corners: np.ndarray
    """The worst without margins, of any constraint in any corner, [step]."""

    @property
    def worst(self) -> np.ndarray:
        """[step]"""
        return np.maximum(self.violation.max(axis=1, initial=-np.inf), self.in_corners)

    def but_where(self, steps: np.ndarray, other: "_Box") -> "_Box":
        """With `other` in the steps that the mask marks."""
        pairs = zip(other, self, strict=True)
        return _Box(*(np.where(steps, theirs.T, ours.T).T for theirs, ours in pairs))


def allocate(
    tasks: Sequence[Task], settings: EnvelopeSettings, budget: RiskBudget | None
) -> list[Envelopes]:
    """The envelopes of each subnetwork. Without `budget`, the other sites are as expected.

    With it, they hold all day in the planning scenarios of the other sites, but for its failures.
    """
    groups = [[_Steps.of(task, steps, settings) for steps in _by_state(task)] for task in tasks]
    if budget:
        tails = list(map(_tails, tasks, groups, [budget] * len(tasks)))
        rank = _common_rank([tail for of_task in tails for tail in of_task], budget)
        groups = [
            [group.with_margin(tail.margin(rank)) for group, tail in zip(*pair, strict=True)]
            for pair in zip(groups, tails, strict=True)
        ]
    return list(map(_envelopes, tasks, groups))


@dataclass(frozen=True)
class _Steps:
    """The steps of one subnetwork that share a network state."""

    task: Task
    settings: EnvelopeSettings
    corners: Corners
    margin: np.ndarray | float
    """[step, row]"""
    box: _Box | None = None

    @classmethod
    def of(cls, task: Task, steps: np.ndarray, settings: EnvelopeSettings) -> Self:
        """With envelopes around the confirmed plan, and no margins."""
        meter_kw = task.grid.meter_kw[:, steps].T
        widths_kw = _widths_to(0.0, meter_kw) + _FIRST_WIDTH_KW
        for _ in range(2):
            group = cls(task, settings, Corners.linearised(task.grid, steps, widths_kw), 0.0)
            box = group.grown(meter_kw, widths_kw, most_iterations=2)
            widths_kw = box.widths_kw
        return replace(group, box=box)

    def with_margin(self, margin: np.ndarray) -> Self:
        return replace(self, margin=margin)

    def final_box(self) -> tuple[_Box, np.ndarray]:
        """The envelopes, and whether they are safe [step]."""
        assert self.box
        box = self.grown(self.box.base_kw, self.box.widths_kw)
        # The plan's own margins already cover the other sites.
        plan_is_safe = self.task.plan_is_safe[self.corners.steps]
        is_safe = (box.worst <= 0) | (plan_is_safe & (box.in_corners <= 0))
        if not is_safe.all():
            from_zero = self.grown(np.zeros(box.base_kw.shape), box.widths_kw)
            box = box.but_where(~is_safe & (from_zero.worst < box.worst), from_zero)
        return box, is_safe | (box.worst <= 0)

    def grown(
        self, base_kw: np.ndarray, widths_kw: np.ndarray, most_iterations: int = _MOST_ITERATIONS
    ) -> _Box:
        """From `base_kw[step, home]`; `widths_kw[step, side]` is a first guess."""
        harm = self.corners.harm
        box = self._judged(base_kw, widths_kw)
        unsettled = np.ones(len(base_kw), bool)
        for iteration in range(most_iterations):
            widths_kw = box.widths_kw.copy()
            # Backing off further each time ends the search where it swings.
            back_off = _BACK_OFF * max(1, iteration - 4) ** 2
            slack = -back_off - (box.violation - box.widths_kw @ harm.T)
            for n in np.flatnonzero(unsettled).tolist():
                widths_kw[n] = self._shared(n, harm, slack[n], box)
            has_moved = np.abs(widths_kw - box.widths_kw).max(axis=1) > 1e-9
            is_near = np.abs(widths_kw - box.widths_kw).max(axis=1) < _SETTLED_KW
            box = self._judged(base_kw, widths_kw)
            is_accepted = (box.worst <= 0) & (is_near | (iteration > 3))
            unsettled &= has_moved & ~is_accepted
            if not unsettled.any():
                break
        return box

    def _shared(self, n: int, harm: np.ndarray, slack: np.ndarray, box: _Box) -> np.ndarray:
        """The widths [side] in the group's step `n`."""
        if np.isposinf(box.in_corners[n]):
            return box.widths_kw[n] / 2
        base_kw = box.base_kw[n]
        meter_kw = self.task.grid.meter_kw[:, self.corners.steps[n]]
        first_kw = _widths_to(meter_kw - base_kw, base_kw)
        connection_kw = self.settings.connection_kw
        most_kw = np.maximum(connection_kw + np.concatenate([-base_kw, base_kw]), first_kw)
        can_bind = harm @ most_kw > slack
        rows = (harm[can_bind], slack[can_bind])
        widths_kw = filled_evenly(*rows, np.zeros(len(first_kw)), first_kw, first_kw)
        if self.settings.sharing == "total":
            return greatest_total(*rows, widths_kw, most_kw)
        weights = (
            self.task.rating_kw if self.settings.sharing == "rating" else np.ones(len(most_kw))
        )
        return filled_evenly(*rows, widths_kw, weights, most_kw)

    def _judged(self, base_kw: np.ndarray, widths_kw: np.ndarray) -> _Box:
        by_row, in_corners = self.corners.worst(base_kw, widths_kw)
        return _Box(base_kw, widths_kw, by_row + self.margin, in_corners)


class _Tail(NamedTuple):
    """How far the other sites move one group's rows."""

    rows: np.ndarray
    """Those that they can take to their limit."""
    quantiles: DeviationQuantiles
    room: np.ndarray
    """Of those rows, [step, row]; zero at a limit, where the envelopes will make way."""
    far: np.ndarray
    """A bound for all rows, [step, row]."""

    def margin(self, rank: int) -> np.ndarray:
        margin = self.far.copy()
        margin[:, self.rows] = self.quantiles.largest[..., rank]
        return margin


def _tails(task: Task, groups: Sequence[_Steps], budget: RiskBudget) -> list[_Tail]:
    batches = task.uncontrolled()
    first = next(batches)
    slacks = [-group.box.violation for group in groups if group.box]
    fars = []
    for group in groups:
        of_all_rows = group.corners.deviations(*first, np.arange(len(group.corners.corner)))
        fars.append(_FAR_FACTOR * np.abs(of_all_rows).max(axis=0).astype(float))
    pairs = zip(slacks, fars, strict=True)
    near_rows = [np.flatnonzero((slack < far + _AT_LIMIT).any(axis=0)) for slack, far in pairs]
    by_batch = [
        [
            group.corners.deviations(*batch, rows)
            for group, rows in zip(groups, near_rows, strict=True)
        ]
        for batch in chain([first], batches)
    ]
    tails = []
    for g, (rows, slack, far) in enumerate(zip(near_rows, slacks, fars, strict=True)):
        quantiles = DeviationQuantiles.of([batch[g] for batch in by_batch], budget.failures() + 1)
        room = np.where(slack[:, rows] < _AT_LIMIT, 0, slack[:, rows])
        tails.append(_Tail(rows, quantiles, room, far))
    return tails


def _common_rank(tails: Sequence[_Tail], budget: RiskBudget) -> int:
    """Margins at this rank of every row's deviations let few enough scenarios fail anywhere."""
    first_ranks = [tail.quantiles.first_ranks_beyond(tail.room, budget.scenarios) for tail in tails]
    return budget.margin_rank(np.min(first_ranks, axis=0))


def _envelopes(task: Task, groups: Sequence[_Steps]) -> Envelopes:
    import_kw = np.empty(task.grid.meter_kw.shape)
    export_kw = np.empty(import_kw.shape)
    is_safe = np.zeros(len(task.plan_is_safe), bool)
    for group in groups:
        steps = group.corners.steps
        box, is_safe[steps] = group.final_box()
        up_kw, down_kw = np.hsplit(box.widths_kw, 2)
        import_kw[:, steps] = (box.base_kw + up_kw).T
        export_kw[:, steps] = (down_kw - box.base_kw).T
    return Envelopes(import_kw, export_kw, is_safe)


def _by_state(task: Task) -> list[np.ndarray]:
    states = task.grid.feeder.timeline.state_of_step
    return [np.flatnonzero(states == state) for state in np.unique(states)]


def _widths_to(target_kw: np.ndarray | float, base_kw: np.ndarray) -> np.ndarray:
    """The widths [..., side] that reach from `base_kw[..., home]` to `target_kw`."""
    return np.concatenate([target_kw - base_kw, base_kw - target_kw], axis=-1).clip(0)


@njit(cache=True, nogil=True)
def filled_evenly(
    harm: np.ndarray, slack: np.ndarray, widths: np.ndarray, weights: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """Progressive filling, which gives weighted max-min fairness.

    From `widths[side]`, all grow in the ratio of their `weights`. Each stops at its `most`, or when
    a row that it harms is used up. The rows are `harm[row, side]`·width ≤ `slack[row]`.
    """
    widths = widths.copy()
    rates = np.where(widths < most, weights, 0.0)
    while rates.any():
        left = np.maximum(slack - harm @ widths, 0.0)
        used = harm @ rates
        by_row = np.where(used > 0, left / np.maximum(used, 1e-300), np.inf)
        by_side = np.where(rates > 0, (most - widths) / np.maximum(rates, 1e-300), np.inf)
        growth = by_side.min()
        if len(by_row):
            growth = min(growth, by_row.min())
        widths += growth * rates
        rates[by_side <= growth + 1e-12] = 0
        for row in np.flatnonzero(by_row <= growth + 1e-12):
            rates[harm[row] > 0] = 0
    return widths


def greatest_total(
    harm: np.ndarray, slack: np.ndarray, widths: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """The widths [side] between `widths` and `most` with the greatest sum, under the same rows."""
    left = (slack - harm @ widths).clip(0)
    can_bind = harm @ (most - widths) > left
    limits = np.column_stack([np.zeros(len(widths)), most - widths])
    best = linprog(-np.ones(len(widths)), harm[can_bind], left[can_bind], bounds=limits)
    return widths + best.x
