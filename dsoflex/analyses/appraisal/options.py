"""What an option builds and what then happens, and what that costs today.

An investment is paid at the start of its year, and again whenever its life is over. Yearly costs
are paid at each year's end. What is not yet written off, on a straight line, comes back at the end
of the last year. Everything is discounted to the start of the first.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from dsoflex.analyses.appraisal.simulation import Simulated
from dsoflex.analyses.reinforcement.measures import (
    REGULATED_TRANSFORMER,
    Catalogue,
    Measure,
    plan_of,
)
from dsoflex.case.appraisal_settings import Prices
from dsoflex.grid.model.remedies import unregulated_trafos

WITH_HOMES = ("flexibility", "envelopes", "flexibility_and_reinforcement")
"""The options that rest on flexibility."""
YEARLY = {
    "curtailed_kwh": "curtailed_per_kwh",
    "unserved_kwh": "unserved_per_kwh",
    "homes": "home_per_year",
    "shifted_kwh": "shifted_per_kwh",
    "losses_kwh": "losses_per_kwh",
}
"""Each figure of a year, and its price."""


class Investment(NamedTuple):
    year: int
    price: str
    """The key in `[prices]` that it moves with."""
    cost: float
    life_years: int | None
    """None for work that never has to be done again, and is worth nothing afterwards."""
    description: Mapping[str, Any] = {}
    """Its columns in `measures.csv`."""


@dataclass(frozen=True)
class Option:
    stages: Mapping[int, Mapping[str, Any]]
    """The figures of a year, under the first year in which they hold."""
    investments: Sequence[Investment] = ()

    def by_year(self, until: int, prices: Prices) -> pd.DataFrame:
        """Each year's `stage`, `investment` and the figures of `YEARLY`, and its cost of each."""
        years = range(min(self.stages), until + 1)
        stage_of = [max(stage for stage in self.stages if stage <= year) for year in years]
        table = pd.DataFrame({"year": years, "stage": stage_of, "investment": 0.0}, index=years)
        for investment in self.investments:
            table.loc[_years_paid(investment, until), "investment"] += investment.cost
        for figure, price in YEARLY.items():
            table[figure] = [self.stages[stage].get(figure, 0.0) for stage in stage_of]
            table[price] = table[figure] * getattr(prices, price).value
        return table

    def present_values(self, until: int, prices: Prices, rate: float) -> dict[str, float]:
        """The present cost, by the price that each part moves with; and the discounted figures."""
        first = min(self.stages)
        values = dict.fromkeys([*Prices.model_fields, "residual_value"], 0.0)
        for investment in self.investments:
            paid = _years_paid(investment, until)
            share = sum((1 + rate) ** (first - year) for year in paid)
            if investment.life_years:
                left = 1 - (until + 1 - paid[-1]) / investment.life_years
                residual_share = left * (1 + rate) ** (first - until - 1)
                values["residual_value"] += residual_share * investment.cost
                share -= residual_share
            values[investment.price] += share * investment.cost
        table = self.by_year(until, prices)
        discount = (1 + rate) ** (first - table["year"] - 1)
        for column in (*YEARLY, *YEARLY.values()):
            values[column] = float(table[column] @ discount)
        return values


def _years_paid(investment: Investment, until: int) -> list[int]:
    return list(range(investment.year, until + 1, investment.life_years or 1000))


def present_cost(values: Mapping[str, float]) -> float:
    """The sum of `Option.present_values` that are costs."""
    return sum(value for key, value in values.items() if key in Prices.model_fields)


def ceilings(
    values: Mapping[str, Mapping[str, float]], option: str
) -> tuple[float | None, float | None]:
    """The payment per home and year, or else per kWh shifted, at which `option` breaks even.

    It is set against the cheapest option without flexibility. Negative means that it is dearer even
    with unpaid homes; None that it needs none. `values` are the `present_values` of all options.
    """
    alternative = min(present_cost(of) for name, of in values.items() if name not in WITH_HOMES)
    own = values[option]
    worth = alternative - present_cost(own) + own["home_per_year"] + own["shifted_per_kwh"]
    per_home, per_kwh = (
        worth / own[key] if own[key] > 0 else None for key in ("homes", "shifted_kwh")
    )
    return per_home, per_kwh


def options_of(
    simulated: Simulated, years: Sequence[int], catalogue: Catalogue, prices: Prices
) -> dict[str, Option]:
    """All options of one variant. `years` are those of its stages."""

    def staged(results: Sequence[Mapping[str, Any]], key: str) -> dict[int, Mapping[str, Any]]:
        return {year: result[key] for year, result in zip(years, results, strict=True)}

    def built(result: Mapping[str, Any]) -> list[Investment]:
        investments = []
        so_far: Counter[Measure] = Counter()
        for year, plan in zip(years, map(plan_of, result["plans"]), strict=True):
            new = (Counter(plan) - so_far).elements()
            investments += [_investment(year, measure, catalogue, prices) for measure in new]
            so_far = Counter(plan)
        return investments

    remedies = staged(simulated.without_building, "remedies")
    reinforced = dict(zip(years, simulated.reinforced["figures"], strict=True))
    return {
        "curtailment": Option(staged(simulated.without_building, "curtailment")),
        "remedies": Option(remedies, _set_up_work(remedies, catalogue, prices)),
        "reinforcement": Option(reinforced, built(simulated.reinforced)),
        "flexibility": Option(staged(simulated.flexible, "flexibility")),
        "envelopes": Option(staged(simulated.flexible, "envelopes")),
        "flexibility_and_reinforcement": Option(
            staged(simulated.envelopes_on_reinforced_net, "envelopes"),
            built(simulated.beside_flexibility),
        ),
    }


def _investment(year: int, measure: Measure, catalogue: Catalogue, prices: Prices) -> Investment:
    description = _described(measure.kind, measure.table, measure.row, catalogue) | {
        "part": measure.part
    }
    if measure.table == "line":
        price, life = "cable_per_km", prices.cable_life_years
        description["length_km"] = round(catalogue.length_km(measure), 4)
    else:
        price = "regulated_transformer" if measure.kind == REGULATED_TRANSFORMER else "transformer"
        life = prices.transformer_life_years
    return Investment(year, price, catalogue.cost(measure, prices), int(life.value), description)


def _set_up_work(
    stages: Mapping[int, Mapping[str, Any]], catalogue: Catalogue, prices: Prices
) -> list[Investment]:
    investments = []
    tap = None
    inverters = 0
    for year, figures in stages.items():
        if figures["tap_position"] != tap:
            tap = figures["tap_position"]
            for trafo in unregulated_trafos(catalogue.net):
                part = "the old tap" if tap is None else f"tap {tap:+d}"
                description = _described("fixed_tap", "trafo", trafo, catalogue) | {"part": part}
                investments.append(
                    Investment(year, "tap_change", prices.tap_change.value, None, description)
                )
        if (added := figures["q_u_inverters"] - inverters) > 0:
            inverters += added
            description = {"measure": "q_u", "part": f"{added} inverters"}
            cost = added * prices.q_u_per_inverter.value
            investments.append(Investment(year, "q_u_per_inverter", cost, None, description))
    return investments


def _described(kind: str, table: str, row: int, catalogue: Catalogue) -> dict[str, Any]:
    name = catalogue.net[table].at[row, "name"]
    return {
        "measure": kind,
        "element": table,
        "index": row,
        "name": name if isinstance(name, str) else "",
    }
