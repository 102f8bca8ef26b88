"""The cables worth trying on an outlet: the part of a feeder behind one line from a busbar."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement, islice

import numpy as np

from dsoflex.analyses.reinforcement.judge import Judge, PlanFindings
from dsoflex.analyses.reinforcement.measures import (
    PARALLEL_CABLE,
    REPLACED_CABLE,
    SPLIT,
    Measure,
    Plan,
    is_consistent,
    plan_of,
    without,
)

COORDINATES = 4
"""An outlet's part of a particle: how many lines are doubled, two cuts, and the cable."""
_MOST_EXCHANGES = 400
"""Of each size."""


@dataclass(frozen=True)
class Outlet:
    busbar: int
    first_line: int
    by_merit: list[int]
    """The lines that are overloaded, and then those with the most voltage drop per km."""
    overloaded: int
    """How many of them are."""
    cuts: list[int]
    """The lines that can be opened, from the nearest."""
    cables: list[str]

    def plan_at(self, position: np.ndarray) -> Plan:
        """From `COORDINATES` numbers from 0 to 1."""
        doubled, first_cut, second_cut, cable_share = position.clip(0, 1 - 1e-9).tolist()
        cable = self.cables[int(cable_share * len(self.cables))]
        # The lower part of a cut's range stands for none.
        shares = [(first_cut - 0.4) / 0.6, (second_cut - 0.7) / 0.3] if self.cuts else []
        cuts = [self.cuts[int(share * len(self.cuts))] for share in shares if share >= 0]
        count = int(doubled**2 * (2 * len(self.by_merit) + 1))
        lines = [line for line in (2 * self.by_merit)[:count] if line not in cuts]
        parallel = [Measure(PARALLEL_CABLE, line, cable) for line in lines]
        return plan_of([*parallel, *(Measure(SPLIT, line, cable) for line in cuts)])

    def cheaper_neighbours(self, plan: Plan, judge: Judge) -> Iterator[Plan]:
        """`plan` less one measure, then with ever more exchanged; of those the dearest first."""
        possible = self._measures()
        cost = judge.cost(plan)
        for taken, added in ((1, 0), (1, 1), (2, 1), (1, 2), (3, 1), (2, 2)):
            exchanges = (
                plan_of([*without(plan, *old), *new])
                for old in combinations(plan, taken)
                for new in combinations_with_replacement(possible, added)
                if judge.cost(new) < judge.cost(old) and not set(new) & set(old)
            )
            plans = set(filter(is_consistent, islice(exchanges, _MOST_EXCHANGES)))
            ranked = sorted(plans, key=lambda other: (judge.cost(other), other), reverse=added > 0)
            yield from (other for other in ranked if judge.cost(other) < cost)

    def _measures(self) -> list[Measure]:
        lines_by_kind = {
            PARALLEL_CABLE: self.by_merit,
            SPLIT: self.cuts,
            REPLACED_CABLE: self.by_merit[: self.overloaded],
        }
        return [
            Measure(kind, line, cable)
            for kind, lines in lines_by_kind.items()
            for line in lines
            for cable in self.cables
        ]


def congested_outlets(judge: Judge, outcomes: Iterable[PlanFindings]) -> list[Outlet]:
    """Those with a breach in any of `outcomes`, which have no new cables."""
    catalogue = judge.catalogue
    lines = catalogue.net.line
    # Loading times this is in proportion to the voltage drop per km.
    drop_per_percent = (lines["r_ohm_per_km"] * lines["max_i_ka"] * lines["df"]).fillna(0).to_dict()
    merit: dict[int, tuple[bool, float]] = {}
    for outcome in outcomes:
        for breach, place in outcome.breaches:
            if place.line is not None:
                merit[place.line] = max((True, breach.violation), merit.get(place.line, (False, 0)))
            elif place.route:
                for line in place.route.lines:
                    drop = drop_per_percent[line] * outcome.line_percent.get(line, 100)
                    merit[line] = max((False, drop * breach.violation), merit.get(line, (False, 0)))
    by_outlet: dict[tuple[int, int], list[int]] = {}
    through = catalogue.routes.through_line
    for line in sorted(merit, key=lambda line: (merit[line], line), reverse=True):
        by_outlet.setdefault((through[line].busbar, through[line].lines[0]), []).append(line)
    cables = _best_cables(judge, list(merit)[:1])
    return [
        Outlet(
            *key,
            by_merit=of_outlet,
            overloaded=sum(merit[line][0] for line in of_outlet),
            cuts=sorted(
                filter(catalogue.routes.can_be_cut, of_outlet),
                key=lambda line: through[line].length_km,
            ),
            cables=cables,
        )
        for key, of_outlet in by_outlet.items()
        if cables
    ]


def _best_cables(judge: Judge, any_line: Sequence[int]) -> list[str]:
    """Those that no other beats in price, resistance and rating at once."""
    demerits = {
        name: (
            judge.cost(Measure(PARALLEL_CABLE, line, name) for line in any_line),
            cable.r_ohm_per_km,
            -cable.max_i_ka,
        )
        for name, cable in judge.catalogue.cables.items()
    }
    return [name for name in demerits if not is_beaten(demerits[name], demerits.values())]


def is_beaten(own: tuple[float, ...], others: Iterable[tuple[float, ...]]) -> bool:
    """Whether another is nowhere higher, and somewhere lower."""
    return any(other != own and np.less_equal(other, own).all() for other in others)
