"""A plan of reinforcement for each stage of growth, confirmed on all of its steps."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dsoflex.analyses.reinforcement.judge import Judge, without_spare_measures
from dsoflex.analyses.reinforcement.loading import Breach, NodalInjections
from dsoflex.analyses.reinforcement.measures import Catalogue, Plan
from dsoflex.analyses.reinforcement.rule import reinforce_by_rule
from dsoflex.analyses.reinforcement.search import cheapest_plan
from dsoflex.case.appraisal_settings import Prices
from dsoflex.core.rng import generator

_STEPS_AT_A_TIME = 12
"""At most so many join the critical steps after one check of a stage."""
_ANY_TAP = [-np.inf, np.inf]
"""Whatever came before, a regulator rests between where it does from its lowest and highest tap."""


class Reinforcement(NamedTuple):
    by_stage: list[Plan]
    """All that is built up to each stage."""
    by_rule: Plan
    """What the usual rule builds for all stages."""
    rule_clears: bool
    remaining: list[Breach]
    """What is still broken in any stage once all is built."""
    critical_steps: list[list[int]]
    """Of each stage."""


def plan_reinforcement(
    catalogue: Catalogue,
    prices: Prices,
    stages: Sequence[NodalInjections],
    networks: int,
    seed: int,
) -> Reinforcement:
    """The cheapest plan found for all `stages`, with each measure built as late as it can be.

    A search may solve about so many `networks`.
    """
    critical: list[set[int]] = [set() for _ in stages]
    last_total_kw = stages[-1].p_kw.sum(axis=1)
    critical[-1].update([int(last_total_kw.argmin()), int(last_total_kw.argmax())])
    _join_critical(critical[-1], stages[-1].findings(catalogue.net).breaches)

    def confirmed(find: Callable[[Judge, Sequence[Plan]], Plan]) -> tuple[Plan, list[Breach]]:
        """Plans on the critical steps, until no other step breaks a limit more."""
        plans: list[Plan] = []
        start_taps = [np.nan]
        while True:
            loadings = [
                stage.of_steps(np.array(sorted(steps)), tap)
                for stage, steps in zip(stages, critical, strict=True)
                for tap in start_taps
                if steps
            ]
            judge = Judge(catalogue, prices, loadings)
            plans.append(find(judge, plans))
            net = catalogue.built(plans[-1]).net
            breaches = [stage.findings(net).breaches for stage in stages]
            # The last stage alone is cheaper to search on, and as a rule the hardest.
            if _join_critical(critical[-1], breaches[-1]) or any(
                list(map(_join_critical, critical, breaches))
            ):
                continue
            remaining = [breach for of_stage in breaches for breach in of_stage]
            foreseen = {breach[:4] for breach, _ in judge.outcome(plans[-1]).breaches}
            if start_taps == _ANY_TAP or {breach[:4] for breach in remaining} <= foreseen:
                return plans[-1], remaining
            # A regulator came to a critical step at another tap than the stated one.
            start_taps = _ANY_TAP

    rule_plan, left_by_rule = confirmed(lambda judge, _: reinforce_by_rule(judge))
    rng = generator(seed, "reinforcement")

    def searched(judge: Judge, earlier: Sequence[Plan]) -> Plan:
        starts = [rule_plan, *(reinforce_by_rule(judge, plan) for plan in earlier)]
        return cheapest_plan(judge, starts, networks, rng)

    plan, remaining = confirmed(searched)
    by_stage = [plan]
    for count in range(len(stages) - 1, 0, -1):
        by_stage.insert(0, _needed_in(stages[:count], by_stage[0], catalogue, prices))
    return Reinforcement(
        by_stage, rule_plan, not left_by_rule, remaining, list(map(sorted, critical))
    )


def _join_critical(critical: set[int], breaches: Sequence[Breach]) -> bool:
    """Adds the steps in which most limits are at their worst. Returns whether any is new."""
    counts = Counter(breach.step for breach in breaches if breach.step not in critical)
    critical.update(step for step, _ in counts.most_common(_STEPS_AT_A_TIME))
    return bool(counts)


def _needed_in(
    stages: Sequence[NodalInjections], plan: Plan, catalogue: Catalogue, prices: Prices
) -> Plan:
    """The measures of `plan` that these earlier stages need."""
    judge = Judge(catalogue, prices, stages)
    return without_spare_measures(plan, judge) if plan and judge.outcome(()).broken else ()
