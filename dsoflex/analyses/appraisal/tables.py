"""The tables of an appraisal. docs/reference/year-files.md explains their columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from dsoflex.analyses.appraisal.options import WITH_HOMES, YEARLY, Option, ceilings, present_cost
from dsoflex.analyses.appraisal.simulation import Variant
from dsoflex.case.appraisal_settings import Cable, Price, Prices, Transformer
from dsoflex.case.schema import Case

Values = Mapping[str, Mapping[str, float]]
"""`Option.present_values` of each option."""

_FACTORS = (0.5, 2.0)
_COSTS = {
    "curtailment": ["curtailed_per_kwh"],
    "unserved": ["unserved_per_kwh"],
    "payments": ["home_per_year", "shifted_per_kwh"],
    "losses": ["losses_per_kwh"],
}
_MEASURE_COLUMNS = [
    "option",
    "year",
    "measure",
    "element",
    "index",
    "name",
    "part",
    "length_km",
    "cost",
]
_STAGE_COLUMNS = [
    *("unserved_kwh", "unserved_kwh_error", "curtailed_kwh", "curtailed_kwh_error"),
    *("violated_hours", "losses_kwh", "homes", "shifted_kwh", "bill_change", "planned_days"),
    *("max_vm_pu", "min_vm_pu", "max_loading_percent"),
]


@dataclass(frozen=True)
class CostTables:
    case: Case
    until: int
    by_variant: Mapping[Variant, Mapping[str, Option]]

    @property
    def _options(self) -> Mapping[str, Option]:
        return next(iter(self.by_variant.values()))

    def _present_values(self, options: Mapping[str, Option], rate: float | None = None) -> Values:
        prices = self.case.prices
        rate = prices.discount_rate.value if rate is None else rate
        return {name: of.present_values(self.until, prices, rate) for name, of in options.items()}

    @cached_property
    def values(self) -> Values:
        return self._present_values(self._options)

    def options(self) -> pd.DataFrame:
        rows = []
        for name, option in self._options.items():
            values = self.values[name]
            running = {
                f"present_{cost}": sum(values[key] for key in keys) for cost, keys in _COSTS.items()
            }
            per_home, per_kwh = ceilings(self.values, name)
            by_year = option.by_year(self.until, self.case.prices)
            rows.append(
                {
                    "option": name,
                    "unserved_kwh": by_year["unserved_kwh"].sum(),
                    "curtailed_kwh": by_year["curtailed_kwh"].sum(),
                    "investment": by_year["investment"].sum(),
                    "present_cost": present_cost(values),
                    "present_investment": present_cost(values)
                    - sum(running.values())
                    + values["residual_value"],
                    "residual_value": values["residual_value"],
                    **running,
                    "ceiling_per_home_year": per_home,
                    "ceiling_per_kwh": per_kwh,
                }
            )
        return _rounded(pd.DataFrame(rows))

    def years(self) -> pd.DataFrame:
        tables = []
        for name, option in self._options.items():
            by_year = option.by_year(self.until, self.case.prices)
            costs = {cost: by_year[keys].sum(axis=1) for cost, keys in _COSTS.items()}
            table = by_year[["year", "stage", "investment"]].assign(**costs)
            table.insert(0, "option", name)
            tables.append(table)
        return _rounded(pd.concat(tables, ignore_index=True))

    def stages(self) -> pd.DataFrame:
        tariff = self.case.tariff
        rows = []
        for name, option in self._options.items():
            for year, figures in option.stages.items():
                row = {"option": name, "stage": year} | dict.fromkeys(YEARLY, 0) | dict(figures)
                if figures.get("homes"):
                    bought = figures["imported_kwh"] * tariff.import_per_kwh
                    sold = figures["exported_kwh"] * tariff.export_per_kwh
                    row["bill_change"] = (bought - sold) / figures["homes"]
                rows.append(row)
        table = pd.DataFrame(rows, columns=["option", "stage", *_STAGE_COLUMNS])
        return _rounded(table.astype(dict.fromkeys(_STAGE_COLUMNS, float)))

    def measures(self) -> pd.DataFrame:
        rows = [
            {
                "option": name,
                "year": investment.year,
                "cost": investment.cost,
                **investment.description,
            }
            for name, option in self._options.items()
            for investment in option.investments
        ]
        return _rounded(pd.DataFrame(rows, columns=_MEASURE_COLUMNS).astype({"index": "Int64"}))

    def sensitivity(self) -> pd.DataFrame:
        """One thing changed at a time. A changed price keeps each option's measures."""
        rows = [_answer("nothing", None, self.values)]
        for key, price in self._prices().items():
            for factor in _FACTORS:
                if key == "discount_rate":
                    values = self._present_values(self._options, factor * price.value)
                elif any(of[key] for of in self.values.values()):
                    values = {
                        name: {**of, key: factor * of[key]} for name, of in self.values.items()
                    }
                else:
                    continue
                rows.append(_answer(key, factor * price.value, values))
        for variant, options in list(self.by_variant.items())[1:]:
            values = self._present_values(options)
            if variant.placement:
                rows.append(_answer("seed", self.case.seed + variant.placement, values))
            else:
                rows.append(_answer("participation", variant.share, values))
        return _rounded(pd.DataFrame(rows))

    def prices(self) -> pd.DataFrame:
        """Those of `[prices]`, and those that parts of the catalogue have of their own."""
        prices = self._prices()
        parts: list[Cable | Transformer] = [
            *self.case.appraisal.cables,
            *self.case.appraisal.transformers,
        ]
        for part in parts:
            prices |= {
                f"{part.name}: {key}": price for key, price in part if isinstance(price, Price)
            }
        rows = [(key, price.value, price.source) for key, price in prices.items()]
        return pd.DataFrame(rows, columns=["price", "value", "source"])

    def _prices(self) -> dict[str, Price]:
        prices: Prices = self.case.prices
        return {key: price for key, price in prices if isinstance(price, Price)}


def most_worth(values: Values) -> dict[str, Any]:
    """The option with flexibility that could pay a home the most, and its `ceilings`."""
    by_option = {name: ceilings(values, name) for name in WITH_HOMES}
    per_home = {name: of[0] for name, of in by_option.items() if of[0] is not None}
    option = max(per_home, key=per_home.__getitem__, default=None)
    per_home_year, per_kwh = by_option[option] if option else (None, None)
    return {
        "ceiling_option": option,
        "ceiling_per_home_year": per_home_year,
        "ceiling_per_kwh": per_kwh,
    }


def cheapest(values: Values) -> str:
    """Of equal ones the first, which asks for the least."""
    return min(values, key=lambda name: round(present_cost(values[name]), 2))


def _answer(changed: str, value: float | None, values: Values) -> dict[str, Any]:
    costs = {name: present_cost(of) for name, of in values.items()}
    best = cheapest(values)
    answer = {"cheapest": best, "serves_all_load": values[best]["unserved_kwh"] == 0}
    return {"changed": changed, "value": value, **answer, **most_worth(values), **costs}


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    finer = {
        "value": 6,
        "length_km": 4,
        "ceiling_per_kwh": 4,
        "max_vm_pu": 6,
        "min_vm_pu": 6,
        "unserved_kwh": 3,
    }
    ceilings = {name: float for name in table if name.startswith("ceiling_per")}
    rounded = table.astype(ceilings).round(
        {
            name: finer.get(name, 2)
            for name in table.select_dtypes("number").columns.union(list(ceilings))
        }
    )
    # Adding zero turns −0.0 into 0.0.
    return rounded.assign(**{name: rounded[name] + 0.0 for name in rounded.select_dtypes(float)})
