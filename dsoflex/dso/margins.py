"""Safety margins that keep all limits all day in a given share of joint scenarios.

Each check and step gets the same quantile of its own deviation from the expected day. That one
level is then set so that the share of scenarios with no violation anywhere is high enough.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from dsoflex.dso.method import Method
from dsoflex.dso.zone import Zone

_STANDARD_ERRORS = 2.5
"""Planning aims this far above the confidence, since both sets of scenarios are finite."""
_AT_LIMIT = 0.3
"""A check this near to its limit, in units of excess, is taken to end up at the limit."""

Scenarios = Iterable[tuple[np.ndarray, np.ndarray]]
"""Batches of deviations from the expected p and q, each [scenario, step, point]."""


def allowed_failures(method: Method) -> int:
    """How many of the planning scenarios may have a violation."""
    spread = method.confidence * (1 - method.confidence)
    error = math.sqrt(spread * (1 / method.scenarios + 1 / method.test_scenarios))
    share = 1 - method.confidence - _STANDARD_ERRORS * error
    return min(max(int(share * method.scenarios), 0), method.scenarios - 1)


class Tails:
    """The largest deviations of each check in each step, and the scenarios that they come from."""

    def __init__(self, zone: Zone, change_kw: np.ndarray, scenarios: Scenarios, keep: int) -> None:
        feeder, p_kw = zone.feeder, zone.p_kw + zone.at_points(change_kw)
        batches = [
            feeder.excess(feeder.solve(p_kw + dp_kw, zone.q_kvar + dq_kvar)).astype(np.float32)
            for dp_kw, dq_kvar in scenarios
        ]
        expected = zone.excess(zone.at_points(change_kw))
        self.largest = np.zeros((*expected.shape, keep), np.float32)
        self.scenario = np.zeros(self.largest.shape, np.int16)
        for step, centre in enumerate(expected):
            seen = np.concatenate([batch[:, step] for batch in batches]).T
            with np.errstate(invalid="ignore"):
                deviation = seen - centre[:, None].astype(np.float32)
            # A scenario with no solution ranks with the worst that has one.
            worst = np.where(np.isfinite(deviation), deviation, 0).max(axis=1, keepdims=True)
            deviation = np.where(np.isfinite(deviation), deviation, worst * (seen > 0))
            top = np.argpartition(-deviation, keep - 1, axis=1)[:, :keep]
            top = np.take_along_axis(top, np.argsort(-np.take_along_axis(deviation, top, 1)), 1)
            self.largest[step] = np.take_along_axis(deviation, top, 1).clip(0)
            self.scenario[step] = top

    def first_failures(self, excess: np.ndarray, margin: np.ndarray, count: int) -> np.ndarray:
        """For each scenario, the lowest rank of margin at which it has a violation.

        `excess` is a plan's, with `margin`. Its checks at the limit are taken to stay
        there whatever the margin becomes; the others keep the room that they have.
        """
        keep = self.largest.shape[-1]
        at_limit = excess >= -_AT_LIMIT
        exposed = at_limit[..., None] | (self.largest > (margin - excess)[..., None])
        exposed &= self.largest > 0
        first = np.full(count, keep)
        np.minimum.at(first, self.scenario[exposed], np.nonzero(exposed)[2] + 1)
        return first


def set_margins(
    zones: Sequence[Zone], tails: Sequence[Tails], changes_kw: Sequence[np.ndarray], method: Method
) -> bool:
    """Gives all zones the smallest margins under which plans like these fail seldom enough.

    Returns whether they changed.
    """
    first = np.min(
        [
            tail.first_failures(
                zone.cautious_excess(zone.at_points(change)), zone.margin, method.scenarios
            )
            for zone, tail, change in zip(zones, tails, changes_kw, strict=True)
        ],
        axis=0,
    )
    rank = int(np.sort(first)[allowed_failures(method)]) - 1
    changed = False
    for zone, tail in zip(zones, tails, strict=True):
        if not np.array_equal(zone.margin, tail.largest[..., rank]):
            zone.set_margin(tail.largest[..., rank].astype(float))
            changed = True
    return changed
