"""What a plan costs, and which limits it leaves broken in the critical steps."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from dsoflex.analyses.reinforcement.loading import UNSOLVED, Breach, NodalInjections
from dsoflex.analyses.reinforcement.measures import Catalogue, Measure, Plan, without
from dsoflex.analyses.reinforcement.routes import Route
from dsoflex.case.appraisal_settings import Prices

_UNSOLVED_COUNT = 10**6
"""A step without a solution is worse than any number of broken limits."""


class Place(NamedTuple):
    """Where on the old net a breach lies. A cap on an external grid lies nowhere."""

    trafo: int | None = None
    line: int | None = None
    """That is overloaded, or that a new cable beside it is."""
    route: Route | None = None
    """To that line, or to the bus whose voltage is out."""


class PlanFindings(NamedTuple):
    breaches: list[tuple[Breach, Place]]
    line_percent: dict[int, float]

    @property
    def broken(self) -> int:
        return broken_limits(breach for breach, _ in self.breaches)


def broken_limits(breaches: Iterable[Breach]) -> int:
    return sum(_UNSOLVED_COUNT if breach.kind == UNSOLVED else 1 for breach in breaches)


class Judge:
    """Solves each plan once, by AC power flow under every one of `loadings`."""

    def __init__(
        self, catalogue: Catalogue, prices: Prices, loadings: Sequence[NodalInjections]
    ) -> None:
        self.catalogue = catalogue
        self.outcomes: dict[Plan, PlanFindings] = {}
        self._prices = prices
        self._loadings = loadings

    def cost(self, measures: Iterable[Measure]) -> float:
        return round(self.catalogue.investment(measures, self._prices), 4)

    def rank(self, plan: Plan) -> tuple[int, float]:
        """Lower is better: first by the broken limits, then by cost."""
        return self.outcome(plan).broken, self.cost(plan)

    def outcome(self, plan: Plan) -> PlanFindings:
        if plan not in self.outcomes:
            net, added = self.catalogue.built(plan)
            outcome = PlanFindings([], {})
            for loading in self._loadings:
                breaches, line_percent = loading.findings(net)
                outcome.breaches.extend((breach, self._place(breach, added)) for breach in breaches)
                for line, percent in line_percent.items():
                    outcome.line_percent[line] = max(percent, outcome.line_percent.get(line, 0))
            self.outcomes[plan] = outcome
        return self.outcomes[plan]

    def _place(self, breach: Breach, added: dict[tuple[str, int], Measure]) -> Place:
        routes = self.catalogue.routes
        table, row = breach.element, breach.row
        if table == "switch":
            switch = self.catalogue.net.switch.loc[row]
            table, row = {"l": "line", "t": "trafo"}.get(switch["et"], ""), int(switch["element"])
        if measure := added.get((table, row)):
            row = measure.row
        if table == "bus":
            return Place(route=routes.to_bus.get(row))
        if table == "line" and row in routes.through_line:
            return Place(line=row, route=routes.through_line[row])
        return Place(trafo=row) if table == "trafo" and breach.kind == "overload" else Place()


def without_spare_measures(plan: Plan, judge: Judge) -> Plan:
    """Takes measures away, the dearest first, until each that is left is needed."""
    while True:
        dearest_first = sorted(set(plan), key=lambda measure: (-judge.cost([measure]), measure))
        shorter = plan
        for measure in dearest_first:
            if judge.outcome(without(shorter, measure)).broken <= judge.outcome(shorter).broken:
                shorter = without(shorter, measure)
        if shorter == plan:
            return plan
        plan = shorter
