"""The usual rule of reinforcement, which builds standard parts: the first of the catalogue.

1. Every overloaded transformer or line gets a standard unit beside it.
2. Then each outlet with a voltage out of its limits is cut at two thirds of the way to its worst
   bus, and a new cable feeds the far part.
3. If a busbar's own voltage is out, its transformer becomes a regulated one.

It repeats until no limit is broken, or nothing more can be built.
"""

from dsoflex.analyses.reinforcement.judge import Judge, PlanFindings
from dsoflex.analyses.reinforcement.measures import (
    LARGER_TRANSFORMER,
    PARALLEL_CABLE,
    PARALLEL_TRANSFORMER,
    REGULATED_TRANSFORMER,
    SPLIT,
    Catalogue,
    Measure,
    Plan,
    is_consistent,
    plan_of,
)
from dsoflex.analyses.reinforcement.routes import Route

_MOST_PASSES = 30
_MOST_ALIKE = 4
"""No more units are laid side by side."""
_CUT_AT = 2 / 3


def reinforce_by_rule(judge: Judge, plan: Plan = ()) -> Plan:
    """What the rule adds to `plan`. If it cannot clear the feeder, its best pass."""
    passes = [plan]
    for _ in range(_MOST_PASSES):
        outcome = judge.outcome(plan)
        catalogue = judge.catalogue
        measures = _against_overloads(catalogue, outcome, plan) or _against_voltages(
            catalogue, outcome, plan
        )
        for measure in measures:
            # What cannot stand beside the new measure gives way to it.
            plan = plan_of([measure, *(old for old in plan if is_consistent((old, measure)))])
        if plan in passes:
            break
        passes.append(plan)
    return min(passes, key=judge.rank)


def _against_overloads(catalogue: Catalogue, outcome: PlanFindings, plan: Plan) -> list[Measure]:
    measures = []
    for trafo in sorted({place.trafo for _, place in outcome.breaches if place.trafo is not None}):
        measures += _more_transformer(catalogue, trafo, plan)
    for line in sorted({place.line for _, place in outcome.breaches if place.line is not None}):
        measures += _cable(catalogue, SPLIT if line in _cuts(plan) else PARALLEL_CABLE, line)
    return [measure for measure in measures if plan.count(measure) < _MOST_ALIKE]


def _more_transformer(catalogue: Catalogue, trafo: int, plan: Plan) -> list[Measure]:
    """A regulated one cannot have a unit beside it, so it takes the next size."""
    possible = catalogue.for_trafo(trafo)
    built = [measure for measure in plan if (measure.table, measure.row) == ("trafo", trafo)]
    is_regulated = any(measure.kind == REGULATED_TRANSFORMER for measure in built)
    beside = [measure for measure in possible if measure.kind == PARALLEL_TRANSFORMER]
    if beside and not is_regulated:
        return beside[:1]
    kind = REGULATED_TRANSFORMER if is_regulated else LARGER_TRANSFORMER
    now_kva = max(map(catalogue.rating, built), default=0)
    larger = [m for m in possible if m.kind == kind and catalogue.rating(m) > now_kva]
    return sorted(larger, key=catalogue.rating)[:1]


def _against_voltages(catalogue: Catalogue, outcome: PlanFindings, plan: Plan) -> list[Measure]:
    worst_route: dict[tuple[int, int | None], Route] = {}
    for _, place in sorted(outcome.breaches, key=lambda pair: pair[0].violation):
        if place.route and place.line is None:
            worst_route[place.route.busbar, place.route.outlet] = place.route
    regulated = {measure.row for measure in plan if measure.kind == REGULATED_TRANSFORMER}
    measures = []
    for busbar in (busbar for busbar, outlet in worst_route if outlet is None):
        for trafo in sorted(set(catalogue.routes.trafos_at[busbar]) - regulated):
            measures += [m for m in catalogue.for_trafo(trafo) if m.kind == REGULATED_TRANSFORMER][
                :1
            ]
    if not measures:
        for (busbar, outlet), route in worst_route.items():
            # No cable helps against the busbar's own voltage.
            if outlet is not None and (busbar, None) not in worst_route:
                measures += _shorter_way(catalogue, route, plan)
    return [measure for measure in measures if plan.count(measure) < _MOST_ALIKE]


def _shorter_way(catalogue: Catalogue, route: Route, plan: Plan) -> list[Measure]:
    """A cut beyond any earlier one. Where there is no room for one, a further cable."""
    routes = catalogue.routes
    earlier = [line for line in route.lines if line in _cuts(plan)]
    beyond = route.lines[route.lines.index(earlier[-1]) + 1 :] if earlier else route.lines
    start_km = routes.through_line[earlier[-1]].length_km if earlier else 0.0
    cut_km = start_km + _CUT_AT * (route.length_km - start_km)
    if lines := [line for line in beyond if routes.can_be_cut(line)]:
        line = min(lines, key=lambda line: abs(routes.through_line[line].length_km - cut_km))
        return _cable(catalogue, SPLIT, line)
    if earlier:
        return _cable(catalogue, SPLIT, earlier[-1])
    return [measure for line in beyond for measure in _cable(catalogue, PARALLEL_CABLE, line)]


def _cuts(plan: Plan) -> set[int]:
    return {measure.row for measure in plan if measure.kind == SPLIT}


def _cable(catalogue: Catalogue, kind: str, line: int) -> list[Measure]:
    return [Measure(kind, line, name) for name in catalogue.cables][:1]
