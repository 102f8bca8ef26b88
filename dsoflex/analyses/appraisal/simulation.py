"""Has workers simulate every option, for each placement of the devices and each share of homes.

A run is stored under a hash of what it depends on. So each gets only the part of the case that it
needs, and no run gets the price of energy or of homes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from dsoflex.analyses.appraisal import runs
from dsoflex.analyses.batch.runs import Run
from dsoflex.analyses.year.opening import PeriodAnalysis
from dsoflex.case.appraisal_settings import Prices
from dsoflex.case.schema import Case

_PART_PRICES = ("cable_per_km", "transformer", "regulated_transformer")
_UNUSED_KEYS = ("name", "description", "stage", "tariff", "compare", "prices", "appraisal", "year")


class Variant(NamedTuple):
    placement: int
    """From 0. It is added to the seed."""
    share: float
    """Of the homes that take part."""


class Simulated(NamedTuple):
    """The results of `runs` for one variant. The lists are by stage."""

    without_building: list[runs.Figures]
    reinforced: runs.Figures
    flexible: list[runs.Figures]
    beside_flexibility: runs.Figures
    envelopes_on_reinforced_net: list[runs.Figures]


def variants_of(case: Case) -> list[Variant]:
    """The first is the one that the options have."""
    first_share, *other_shares = dict.fromkeys(case.appraisal.participation)
    placements = [Variant(number, first_share) for number in range(case.appraisal.placements)]
    return placements + [Variant(0, share) for share in other_shares]


@dataclass
class Simulation:
    analysis: PeriodAnalysis
    _results: dict[str, Any] = field(default_factory=dict)

    @property
    def case(self) -> Case:
        return self.analysis.stated.case

    @property
    def _stages(self) -> list[int | None]:
        return [stage.year for stage in self.case.stages] or [None]

    def of_all_variants(self) -> dict[Variant, Simulated]:
        variants = variants_of(self.case)
        # The longest runs go first, so that no worker is left with one at the end.
        flexible = {v: [self._flexible(v, stage, []) for stage in self._stages] for v in variants}
        reinforced = {v: self._search(runs.reinforced, v) for v in variants}
        plain = {
            v: [self._run(runs.without_building, v, stage) for stage in self._stages]
            for v in variants
        }
        by_stage = [
            of[n]
            for runs_of in (flexible, plain)
            for n in range(len(self._stages))[::-1]
            for of in runs_of.values()
        ]
        self._execute("Years without new parts", [*reinforced.values(), *by_stage])

        beside = {}
        for variant in variants:
            powers = [self._result(run)["power"] for run in flexible[variant]]
            beside[variant] = self._search(runs.reinforced_beside_flexibility, variant, powers)
        self._execute("Reinforcement beside flexibility", list(beside.values()))

        on_that = {}
        for variant in variants:
            pairs = zip(self._stages, self._result(beside[variant])["plans"], strict=True)
            on_that[variant] = [self._flexible(variant, stage, plan) for stage, plan in pairs]
        self._execute("Years with both", [run for of in on_that.values() for run in of[::-1]])
        return {
            variant: Simulated(
                list(map(self._result, plain[variant])),
                self._result(reinforced[variant]),
                list(map(self._result, flexible[variant])),
                self._result(beside[variant]),
                list(map(self._result, on_that[variant])),
            )
            for variant in variants
        }

    def power_file(self) -> bytes:
        """The content of `power.npz`, which is of the last stage."""
        run = self._run(runs.power_file, variants_of(self.case)[0], self._stages[-1])
        self._execute("The last stage's power", [run])
        return self._result(run).tobytes()

    def _flexible(self, variant: Variant, stage: int | None, plan: list[Any]) -> Run:
        settings = self.case.appraisal
        needed: dict[str, Any] = {"sampled_days": True}
        if plan:
            needed |= {"cables": {"__all__": {"name", "r_ohm_per_km", "x_ohm_per_km", "max_i_ka"}}}
            needed |= {
                "transformers": {
                    "__all__": {"name", "sn_kva", "vk_percent", "vkr_percent", "pfe_kw"}
                }
            }
            needed |= {"regulator": True}
        tables = {
            "appraisal": settings.model_dump(include=needed),
            "year": {"foresight": self.case.year.foresight},
        }
        return self._run(runs.flexible, variant, stage, variant.share, plan, tables=tables)

    def _search(self, function: Callable[..., Any], variant: Variant, *arguments: Any) -> Run:
        unused = {"until", "participation", "placements", "sampled_days"}
        prices: Prices = self.case.prices
        tables = {
            "appraisal": self.case.appraisal.model_dump(exclude=unused),
            "prices": {name: getattr(prices, name).value for name in _PART_PRICES},
        }
        return self._run(function, variant, self._stages, *arguments, tables=tables)

    def _run(
        self,
        function: Callable[..., Any],
        variant: Variant,
        *arguments: Any,
        tables: Mapping[str, Any] | None = None,
    ) -> Run:
        whole = self.analysis.portable
        data = {key: value for key, value in whole.data.items() if key not in _UNUSED_KEYS}
        data |= {"seed": self.case.seed + variant.placement, **(tables or {})}
        portable = replace(whole, data=dict(sorted(data.items())))
        kind = f"appraisal: {function.__name__}"
        return Run(kind, function, portable, (self.analysis.dates, *arguments))

    def _execute(self, title: str, wanted: Sequence[Run]) -> None:
        pending = {key: run for run in wanted if (key := run.key()) not in self._results}
        if pending:
            results = self.analysis.results_of(list(pending.values()), title)
            self._results |= zip(pending, results, strict=True)

    def _result(self, run: Run) -> Any:
        return self._results[run.key()]
