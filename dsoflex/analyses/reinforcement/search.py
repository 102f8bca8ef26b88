"""The search for a cheaper plan: EPSO, and then exchanges of single measures.

Once the transformers are chosen, outlets hardly affect each other. So one power flow tests cables
on all outlets at once, and the search remembers for each outlet which cables have cleared it.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from dsoflex.analyses.reinforcement.judge import Judge, without_spare_measures
from dsoflex.analyses.reinforcement.measures import (
    PARALLEL_CABLE,
    PARALLEL_TRANSFORMER,
    SPLIT,
    Measure,
    Plan,
    is_consistent,
    plan_of,
    without,
)
from dsoflex.analyses.reinforcement.outlets import COORDINATES, Outlet, congested_outlets, is_beaten
from dsoflex.analyses.reinforcement.rule import reinforce_by_rule
from dsoflex.epso import Swarm

_PARTICLES = 10
_MOST_GENERATIONS = 60
_SWARM_SHARE = 0.5
"""Of the networks that may be solved; the exchanges get the rest."""
_PRICE_OF_VIOLATION = 0.02
"""For the swarm, a unit of scaled violation costs this share of the best plan so far."""


def cheapest_plan(
    judge: Judge, starts: Sequence[Plan], networks: int, rng: np.random.Generator
) -> Plan:
    """The best plan found after solving about so many `networks`; no worse than any of `starts`.

    Each of its measures is needed, and has the smallest part that will do at its price.
    """
    search = _Search(judge, starts)
    solved_before = len(judge.outcomes)
    if search.outlets:
        search.swarm(solved_before + int(_SWARM_SHARE * networks), rng)
        search.exchange(solved_before + networks)
    plan = without_spare_measures(search.best, judge)
    return without_spare_measures(_with_smallest_parts(plan, judge), judge)


class _Search:
    def __init__(self, judge: Judge, starts: Sequence[Plan]) -> None:
        self._judge = judge
        self._choices = _transformer_choices(judge)
        stations = [(), *(choice for choices in self._choices for choice in choices[1:])]
        self.outlets = congested_outlets(judge, map(judge.outcome, stations))
        self._cleared: dict[tuple[Plan, int], set[Plan]] = defaultdict(set)
        """The cables that have cleared an outlet, by its busbar's measures and its first line."""
        self.best = min([*starts, ()], key=judge.rank)
        for plan in [*starts, *(reinforce_by_rule(judge, station) for station in stations)]:
            self._try(plan)

    def swarm(self, most_solved: int, rng: np.random.Generator) -> None:
        def evaluate(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            positions = positions.clip(0, 1)
            return positions, -np.apply_along_axis(self._penalised_cost, -1, positions)

        seeds = rng.random((_PARTICLES, len(self._choices) + COORDINATES * len(self.outlets)))
        swarm = Swarm(seeds, evaluate, span=1.0, rng=rng)
        for generation in range(_MOST_GENERATIONS):
            if len(self._judge.outcomes) >= most_solved:
                break
            progress = max(generation / _MOST_GENERATIONS, len(self._judge.outcomes) / most_solved)
            swarm.advance(swarm.leader, progress)

    def exchange(self, most_solved: int) -> None:
        """Around the best plan, and then with each other choice at one transformer."""
        station = _transformers_in(self.best)
        others = [
            plan_of([*(m for m in station if m.row != choices[-1][0].row), *choice])
            for choices in self._choices
            for choice in choices
        ]
        # A transformer that is overloaded is past the help of cables.
        stations = [
            other
            for other in dict.fromkeys([station, *others])
            if other == station or self._is_promising(other)
        ]
        for done, of_station in enumerate(stations):
            left = most_solved - len(self._judge.outcomes)
            share = 1 if done == len(stations) - 1 else 0.6
            self._exchange_cables(of_station, len(self._judge.outcomes) + int(share * left))

    def _is_promising(self, station: Plan) -> bool:
        is_overloaded = any(
            place.trafo is not None for _, place in self._judge.outcome(station).breaches
        )
        return not is_overloaded and self._judge.cost(station) < self._judge.cost(self.best)

    def _exchange_cables(self, station: Plan, most_solved: int) -> None:
        neighbours: dict[tuple[int, Plan], Iterator[Plan]] = {}
        while len(self._judge.outcomes) < most_solved:
            known = [self._cheapest_known(station, outlet) for outlet in self.outlets]
            if None in known:
                return
            trial = []
            for outlet, cables in zip(self.outlets, known, strict=True):
                assert cables is not None
                key = (outlet.first_line, cables)
                if key not in neighbours:
                    neighbours[key] = outlet.cheaper_neighbours(cables, self._judge)
                trial.append(next(neighbours[key], cables))
            self._try(_joined(station, trial))
            if trial == known:
                return

    def _penalised_cost(self, position: np.ndarray) -> float:
        """Cables that are dearer than some that have cleared their outlet give way to those."""
        judge = self._judge
        by_trafo, by_outlet = np.split(position, [len(self._choices)])
        station = _joined(
            (),
            [
                choices[min(int(share * len(choices)), len(choices) - 1)]
                for choices, share in zip(self._choices, by_trafo, strict=True)
            ],
        )
        wished = list(map(Outlet.plan_at, self.outlets, by_outlet.reshape(-1, COORDINATES)))
        tested = []
        for outlet, cables in zip(self.outlets, wished, strict=True):
            known = self._cheapest_known(station, outlet)
            tested.append(cables if known is None else min(known, cables, key=judge.cost))
        broken, best_cost = judge.rank(self.best)
        wished_cost = judge.cost(_joined(station, wished))
        if not broken and judge.cost(station) + max(map(judge.cost, tested)) >= best_cost:
            return wished_cost
        worst_by_outlet: dict[int | None, float] = defaultdict(float)
        plan = _joined(station, tested)
        self._try(plan)
        for breach, place in judge.outcome(plan).breaches:
            outlet_line = place.route and place.route.outlet
            worst_by_outlet[outlet_line] = max(worst_by_outlet[outlet_line], breach.violation + 5)
        return wished_cost + _PRICE_OF_VIOLATION * best_cost * sum(worst_by_outlet.values())

    def _try(self, plan: Plan) -> None:
        """Learns from `plan`, then tries the cheapest known cables with its transformers."""
        station = _transformers_in(plan)
        tried = set()
        while plan not in tried:
            tried.add(plan)
            self._learn(plan, station)
            known = [self._cheapest_known(station, outlet) for outlet in self.outlets]
            combined = _joined(station, [cables or () for cables in known])
            broken, best_cost = self._judge.rank(self.best)
            if broken or (None not in known and self._judge.cost(combined) < best_cost):
                plan = combined

    def _learn(self, plan: Plan, station: Plan) -> None:
        judge = self._judge
        self.best = min(self.best, plan, key=judge.rank)
        breaches = judge.outcome(plan).breaches
        failed = {place.route.outlet for _, place in breaches if place.route}
        through = judge.catalogue.routes.through_line
        for outlet in self.outlets:
            cables = tuple(
                m for m in plan if m.table == "line" and through[m.row].outlet == outlet.first_line
            )
            cleared = self._cleared[self._at_busbar(station, outlet), outlet.first_line]
            if outlet.first_line in failed:
                cleared.discard(cables)
            else:
                cleared.add(cables)

    def _cheapest_known(self, station: Plan, outlet: Outlet) -> Plan | None:
        cleared = self._cleared[self._at_busbar(station, outlet), outlet.first_line]
        return min(cleared, key=lambda cables: (self._judge.cost(cables), cables), default=None)

    def _at_busbar(self, station: Plan, outlet: Outlet) -> Plan:
        trafos = self._judge.catalogue.routes.trafos_at[outlet.busbar]
        return tuple(measure for measure in station if measure.row in trafos)


def _transformer_choices(judge: Judge) -> list[list[Plan]]:
    """For each transformer with a breach at or behind it: nothing, and the best measures."""
    catalogue = judge.catalogue
    trafos: set[int | None] = set()
    for _, place in judge.outcome(()).breaches:
        trafos.update(
            catalogue.routes.trafos_at[place.route.busbar] if place.route else [place.trafo]
        )
    all_choices = []
    for trafo in sorted(trafo for trafo in trafos if trafo is not None):
        measures = catalogue.for_trafo(trafo)
        demerits = {m: (judge.cost([m]), -catalogue.rating(m)) for m in measures}
        choices: list[Plan] = [
            (measure,)
            for measure in sorted(measures, key=demerits.__getitem__)
            if not is_beaten(
                demerits[measure], (demerits[m] for m in measures if m.kind == measure.kind)
            )
        ]
        if choices:
            all_choices.append([(), *choices])
    return all_choices


def _transformers_in(plan: Plan) -> Plan:
    return tuple(measure for measure in plan if measure.table == "trafo")


def _joined(station: Plan, parts: Sequence[Plan]) -> Plan:
    return plan_of([*station, *(measure for part in parts for measure in part)])


def _with_smallest_parts(plan: Plan, judge: Judge) -> Plan:
    """At no more cost, one unit in place of two side by side, and then the lowest rating."""
    catalogue = judge.catalogue

    def size(measure: Measure) -> tuple[float, bool, float]:
        is_beside = measure.kind in (PARALLEL_TRANSFORMER, PARALLEL_CABLE)
        return judge.cost([measure]), is_beside, catalogue.rating(measure)

    for measure in plan:
        possible = (catalogue.for_trafo if measure.table == "trafo" else catalogue.for_line)(
            measure.row
        )
        alike = [m for m in possible if (m.kind == SPLIT) == (measure.kind == SPLIT)]
        for smaller in sorted((m for m in alike if size(m) < size(measure)), key=size):
            other = plan_of([*without(plan, measure), smaller])
            if is_consistent(other) and judge.rank(other) <= judge.rank(plan):
                plan = other
                break
    return plan
