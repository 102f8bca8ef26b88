"""`summary.json` of an appraisal. docs/reference/year-files.md explains it."""

from collections.abc import Mapping
from typing import Any

from dsoflex.analyses.appraisal.simulation import Simulated
from dsoflex.analyses.appraisal.tables import CostTables, cheapest, most_worth
from dsoflex.analyses.reinforcement.measures import Catalogue, plan_of
from dsoflex.analyses.year.period import Period
from dsoflex.core.notices import Notices, split_warnings
from dsoflex.results.appraisal import AppraisalResults
from dsoflex.results.store import stamp
from dsoflex.study.inputs.setup import CaseInputs


def summarise(
    inputs: CaseInputs,
    period: Period,
    simulated: Simulated,
    priced: CostTables,
    catalogue: Catalogue,
) -> dict[str, Any]:
    """`simulated` is the variant that the options have."""
    case = inputs.case
    serving = {name: of for name, of in priced.values.items() if not of["unserved_kwh"]}
    searches = {
        "reinforcement": simulated.reinforced,
        "flexibility_and_reinforcement": simulated.beside_flexibility,
    }
    days = simulated.without_building[-1]["curtailment"]["days"]
    warnings, notices = split_warnings(Notices(simulated.without_building[-1]["notices"]))
    worth = most_worth(priced.values)
    return {
        **stamp(AppraisalResults),
        **inputs.description(),
        "from": period.first.isoformat(),
        "to": period.last.isoformat(),
        "days": days,
        "stages": case.stage_years,
        "until": priced.until,
        "currency": case.prices.currency,
        "cheapest": cheapest(priced.values),
        "cheapest_serving_all_load": cheapest(serving) if serving else None,
        **{
            key: round(value, 4) if isinstance(value, float) else value
            for key, value in worth.items()
        },
        "searches": {name: _search(result, catalogue, inputs) for name, result in searches.items()},
        "warnings": _warnings(days, len(period), searches) + warnings,
        "notices": notices,
    }


def _search(result: Mapping[str, Any], catalogue: Catalogue, inputs: CaseInputs) -> dict[str, Any]:
    def cost(plan: list[Any]) -> float:
        return round(catalogue.investment(plan_of(plan), inputs.case.prices), 2)

    return {
        "clears": not result["remaining"],
        "remaining": result["remaining"],
        "investment": cost(result["plans"][-1]),
        "investment_by_rule": cost(result["rule_plan"]) if result["rule_clears"] else None,
        "pandapower_agrees": result["pandapower_agrees"],
    }


def _warnings(days: int, period_days: int, searches: Mapping[str, Mapping[str, Any]]) -> list[str]:
    warnings = []
    if days < 365:
        lacking = f", since the meter data lacks {period_days - days}" if days < period_days else ""
        warnings.append(
            f"Only {days} days are studied{lacking}. Their figures are scaled to a year, and no "
            "network is checked on the other days."
        )
    warnings += [
        f"pandapower does not confirm the critical steps of the option {name}."
        for name, result in searches.items()
        if not result["pandapower_agrees"]
    ]
    return warnings
