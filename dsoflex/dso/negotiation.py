"""The negotiation: rounds of plan, ask and learn.

Round 1 asks each home for a trajectory. Rounds before the last ask for more, by bands or from the
offers' models, and their answers are new candidates. The last asks only for certified trajectories.
It comes at `max_rounds`, or sooner once a later round of bands has gained less than 1 % of the
flexibility's value. If a home drops out in it, the others are asked again.

A home that has confirmed nothing is left to its own control. If that control is what makes the plan
fail too often, one more round asks such homes to hold their default.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap
from typing import NamedTuple

import numpy as np

from dsoflex.core.threads import Threads
from dsoflex.dso.margins import Tightening
from dsoflex.dso.method import Method
from dsoflex.dso.plan import SubnetworkPlan
from dsoflex.dso.planner import replanned
from dsoflex.dso.requests import Phase, Proposal, hold_request, propose
from dsoflex.dso.responses import Exchange, Record, Round, learn
from dsoflex.dso.subnetwork import EXPECTED, TIGHTENED, Subnetwork
from dsoflex.exchange.messages import Request, Response

_SMALL_GAIN = 0.01
_CLOSING_REVIEWS = 2
_LOWER_AIMS = (0.0, 1.25)
"""In standard errors above the confidence. Once one is out of reach, no higher one is tried."""
_SAME_CALLS = 0.25
"""Before the last round, margins are kept until this share of the called homes has changed."""
_HOLDING_SHARES = (0.25, 0.5)
"""Of the homes that are left alone, these shares are tried before all are asked to hold."""
_WORTH_HOLDING = 0.75
"""Where the confidence stays out of reach, holding must bring failures down to this share."""

Ask = Callable[[list[Request]], list[Response | None]]
"""Sends a round's requests. None stands for silence, or for a message that was refused."""


class _Plans(NamedTuple):
    """The plans of all subnetworks, and the positions of those that have something to ask."""

    all: list[SubnetworkPlan]
    working: list[int]

    @property
    def cost(self) -> float:
        return sum(self.all[n].cost for n in self.working)

    @property
    def value(self) -> float:
        return sum(self.all[n].value for n in self.working)

    @property
    def misses_only_margins(self) -> bool:
        """Whether they clear the expected day, but not the tightened case."""
        is_remedied = np.any([plan.solution.remedial_kw.any(axis=(1, 2)) for plan in self.all], 0)
        return bool(is_remedied[TIGHTENED] and not is_remedied[EXPECTED])


def negotiate(
    start: Sequence[SubnetworkPlan],
    ask: Ask,
    tightening: Tightening | None,
    method: Method,
    threads: Threads,
) -> tuple[list[SubnetworkPlan], Record]:
    """The final plans, in which each home's `committed` candidate is its order, and the record.

    Without `tightening`, the plans are for the expected day alone.
    """
    dso = _Dso(tightening, method, threads)
    rounds: list[Round] = []
    phase = Phase.EXPLORING
    last_cost = np.inf
    plans = dso.plan(dso.with_fitted_margins(start) or start)
    while plans.working:
        number = len(rounds) + 1
        stalled = number > 2 and abs(last_cost - plans.cost) < _SMALL_GAIN * plans.value
        phase = _next_phase(phase, method.last_round - number, stalled=stalled)
        if phase is Phase.CLOSING:
            plans, requests = dso.closing_requests(plans, number)
        else:
            plans, requests = dso.opening_requests(plans, number, phase)
        last_cost = plans.cost

        informed = plans.all
        all_accepted = True
        if requests:
            responses = ask(requests)
            informed, this_round = learn(plans.all, list(map(Exchange, requests, responses)))
            rounds.append(this_round)
            all_accepted = this_round.accepted == this_round.trajectory_requests
        elif phase is Phase.EXPLORING:
            phase = Phase.SETTLING
        if phase is Phase.CLOSING and all_accepted:
            plans = plans._replace(all=informed)
            break
        dso = dso.expecting_calls(informed)
        plans = dso.plan(dso.with_fitted_margins(informed) or informed)

    if requests := dso.hold_requests(plans.all, len(rounds) + 1):
        informed, this_round = learn(plans.all, list(map(Exchange, requests, ask(requests))))
        return informed, Record([*rounds, this_round])
    return plans.all, Record(rounds)


def _next_phase(last: Phase, rounds_left: int, *, stalled: bool) -> Phase:
    """`rounds_left` counts those after the one that is about to start."""
    if last is not Phase.EXPLORING or rounds_left <= 0:
        return Phase.CLOSING
    return Phase.SETTLING if stalled or rounds_left == 1 else Phase.EXPLORING


@dataclass(frozen=True)
class _Dso:
    """The DSO's work between two rounds. Subnetworks share nothing, so they run side by side."""

    tightening: Tightening | None
    method: Method
    threads: Threads

    def expecting_calls(self, plans: Sequence[SubnetworkPlan]) -> "_Dso":
        """With margins for the homes that these plans will call, unless they are much the same."""
        if self.tightening is None:
            return self
        called = {
            plan.subnetwork.homes[h]
            for plan in plans
            for h in np.flatnonzero(plan.is_moved)
            if h not in (plan.spared or ())
        }
        if len(called ^ self.tightening.called) <= _SAME_CALLS * len(called):
            return self
        return replace(self, tightening=self.tightening.with_called(called))

    def plan(self, plans: Sequence[SubnetworkPlan]) -> _Plans:
        working = [n for n, plan in enumerate(plans) if plan.has_work()]
        replan = partial(replanned, method=self.method)
        improved = self.threads.map("Planning", replan, [plans[n] for n in working])
        plans = [SubnetworkPlan.at_rest(plan.subnetwork, plan.homes, plan.rng) for plan in plans]
        for n, plan in zip(working, improved, strict=True):
            plans[n] = plan
        return _Plans(plans, working)

    def opening_requests(
        self, plans: _Plans, number: int, phase: Phase
    ) -> tuple[_Plans, list[Request]]:
        """For a round before the last."""
        return _adopted(plans, self._propose(plans, number, phase))

    def closing_requests(self, plans: _Plans, number: int) -> tuple[_Plans, list[Request]]:
        """For the last round.

        Where only the margins are out of reach, the OPF piles what it cannot clear into a few
        steps, which then fail often. So lower aims are tried too, and the safest plan is taken.
        """
        outcomes = [self._reviewed(plans, number)]
        if self.tightening is None or not plans.misses_only_margins:
            return _adopted(*outcomes[0])
        for aim in _LOWER_AIMS:
            modest = replace(self, tightening=self.tightening.with_aim(aim))
            plans = modest.plan(modest.with_fitted_margins(plans.all) or plans.all)
            outcomes.append(modest._reviewed(plans, number))
            if plans.misses_only_margins:
                break
        failures = [
            self.tightening.with_called(_moved_homes(*changes)).failures(*changes)
            for changes in starmap(_changes, outcomes)
        ]
        return _adopted(*outcomes[int(np.argmin(failures))])

    def hold_requests(self, plans: Sequence[SubnetworkPlan], number: int) -> list[Request]:
        """For as few homes as will do, first those whose power matters most to the grid."""
        tightening = self.tightening
        worth = {
            home.offer.home: np.abs(prices).sum()
            for plan in plans
            for home, prices in zip(plan.homes, plan.solution.shadow_prices, strict=True)
            if home.is_open and not home.committed and home.offer.self_consumption
        }
        if tightening is None or not worth:
            return []
        ranked = sorted(worth, key=worth.__getitem__, reverse=True)
        subnetworks = [plan.subnetwork for plan in plans]
        changes_kw = [plan.committed_kw for plan in plans]

        def failures(count: int) -> int:
            called = [*_moved_homes(subnetworks, changes_kw), *ranked[:count]]
            return tightening.with_called(called).failures(subnetworks, changes_kw)

        tolerated = tightening.budget.tolerated
        if failures(0) <= tolerated:
            return []
        enough = max(failures(len(ranked)), tolerated)
        if enough > max(tolerated, _WORTH_HOLDING * failures(0)):
            return []
        counts = [math.ceil(share * len(ranked)) for share in _HOLDING_SHARES]
        holding = set(ranked[: next((n for n in counts if failures(n) <= enough), len(ranked))])
        offers = [home.offer for plan in plans for home in plan.homes]
        return [hold_request(offer, number) for offer in offers if offer.home in holding]

    def _reviewed(self, plans: _Plans, number: int) -> tuple[_Plans, list[Proposal]]:
        """Refits the margins after the OPF is rounded to one trajectory for each home."""
        proposals = self._propose(plans, number, Phase.CLOSING)
        if self.tightening is None:
            return plans, proposals
        for _ in range(_CLOSING_REVIEWS):
            subnetworks, changes_kw = _changes(plans, proposals)
            exact = self.tightening.with_called(_moved_homes(subnetworks, changes_kw))
            if not exact.falls_short(subnetworks, changes_kw):
                break
            refitted = replace(self, tightening=exact).with_fitted_margins(plans.all, changes_kw)
            if not refitted:
                break
            plans = self.plan(refitted)
            proposals = self._propose(plans, number, Phase.CLOSING)
        return plans, proposals

    def with_fitted_margins(
        self, plans: Sequence[SubnetworkPlan], changes_kw: Sequence[np.ndarray] = ()
    ) -> list[SubnetworkPlan] | None:
        """With margins for these changes, or else for their own. None if no margin changes."""
        if self.tightening is None:
            return None
        changes_kw = changes_kw or [plan.solution.change_kw for plan in plans]
        margins = self.tightening.margins([plan.subnetwork for plan in plans], changes_kw)
        refitted = list(map(_with_margin, plans, margins))
        return None if refitted == list(plans) else refitted

    def _propose(self, plans: _Plans, number: int, phase: Phase) -> list[Proposal]:
        """One for each subnetwork."""
        proposals = [Proposal([], plan.solution.change_kw, plan.spared) for plan in plans.all]
        make = partial(propose, method=self.method, number=number, phase=phase)
        asking = self.threads.map("Planning", make, [plans.all[n] for n in plans.working])
        for n, proposal in zip(plans.working, asking, strict=True):
            proposals[n] = proposal
        return proposals


def _with_margin(plan: SubnetworkPlan, margin: np.ndarray) -> SubnetworkPlan:
    if np.array_equal(plan.subnetwork.margin, margin):
        return plan
    return replace(plan, subnetwork=plan.subnetwork.with_margin(margin))


def _changes(
    plans: _Plans, proposals: Sequence[Proposal]
) -> tuple[list[Subnetwork], list[np.ndarray]]:
    """The subnetworks, and for each the change at the meters [home, step] that is proposed."""
    return [plan.subnetwork for plan in plans.all], [proposal.change_kw for proposal in proposals]


def _moved_homes(subnetworks: Sequence[Subnetwork], changes_kw: Sequence[np.ndarray]) -> list[str]:
    return [
        name
        for subnetwork, change_kw in zip(subnetworks, changes_kw, strict=True)
        for name, of_home in zip(subnetwork.homes, change_kw, strict=True)
        if of_home.any()
    ]


def _adopted(plans: _Plans, proposals: Sequence[Proposal]) -> tuple[_Plans, list[Request]]:
    """The plans with the homes that the proposals spare, and all requests."""
    pairs = zip(plans.all, proposals, strict=True)
    sparing = [replace(plan, spared=proposal.spared) for plan, proposal in pairs]
    requests = [request for proposal in proposals for request in proposal.requests]
    return plans._replace(all=sparing), requests
