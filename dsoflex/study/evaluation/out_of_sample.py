"""How a day's controls do on fresh joint scenarios that planning never saw, and when recorded."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from dsoflex.core.probability import binomial_interval
from dsoflex.core.threads import Threads
from dsoflex.results.folder import SCENARIO_QUANTILES
from dsoflex.simulation.assessment import Assessment, worse_of
from dsoflex.simulation.network import RealisedPower
from dsoflex.simulation.operation import Operation
from dsoflex.study.coordination.control import Control
from dsoflex.study.inputs.sampling import TEST, Batch, batches, sample_size, validation_purposes
from dsoflex.study.inputs.scenarios import ScenarioModel
from dsoflex.study.inputs.setup import Setup


@dataclass(frozen=True)
class Validation:
    """How one control does in some scenarios."""

    safe: np.ndarray
    """[scenario]: whether every limit holds all day."""
    independent: int
    """How many of the scenarios are independent: fewer if a user's held-back ones repeat."""
    means: dict[str, float]
    """`curtailment_kwh`, `shedding_kwh`, `beyond_envelope_kwh`, and a home's `bill_change`."""
    bands: dict[str, np.ndarray]
    """For each kind of feeder-wide extreme, its `SCENARIO_QUANTILES` quantiles [2, step]."""
    own_limits_share: dict[str, float]
    """For each simulated home, the share of scenarios in which it keeps its own limits."""

    @property
    def safe_share(self) -> float:
        return float(self.safe.mean())

    @property
    def interval(self) -> list[float]:
        """The 95 % interval of the safe share."""
        safe_count = self.safe.sum() * self.independent / len(self.safe)
        return [round(end, 4) for end in binomial_interval(safe_count, self.independent)]


class _BatchResult(NamedTuple):
    """Of one control, in one batch of one subnetwork."""

    safe: np.ndarray
    sums: dict[str, float]
    """What `Validation.means` are the means of."""
    extremes: dict[str, np.ndarray]
    feasible_scenarios: dict[str, int]


def validate(
    setup: Setup, controls: Mapping[str, Control], threads: Threads
) -> dict[str, Validation]:
    """Runs each control on the same `method.test_scenarios` scenarios, with the surprise events.

    The first of the `controls` is the one that bills are set against.
    """
    purposes = validation_purposes(setup.realised.injections)
    samples = [_validate_on(purpose, setup, controls, threads) for purpose in purposes]
    return {
        name: min((sample[name] for sample in samples), key=lambda result: result.safe_share)
        for name in controls
    }


def on_recorded_day(setup: Setup, controls: Mapping[str, Control]) -> dict[str, Validation]:
    """Like `validate`, with the power that came as the one scenario. Empty if the data lacks it."""
    recorded = setup.realised.recorded()
    if recorded is None:
        return {}
    results = _run_batch(setup, controls, recorded.as_scenario(), recorded=True)
    return {name: _combined([[result]], independent=1) for name, result in results.items()}


def assessed_batches(
    model: ScenarioModel, control: Control, purpose: str = TEST
) -> Iterator[list[Assessment]]:
    """For each batch of the fresh scenarios, the assessment of each of the model's subnetworks."""
    for batch in _test_batches(control.setup, purpose):
        yield [control.run(part.sample(purpose, batch)).assessment for part in model.subnetworks]


def safe_share(control: Control) -> float:
    """Only the `safe_share` of `validate`, and for the day as it was planned."""
    by_batch = [
        np.all([found.is_safe.all(axis=1) for found in of_parts], axis=0)
        for of_parts in assessed_batches(control.setup.planning, control)
    ]
    return float(np.concatenate(by_batch).mean())


def _test_batches(setup: Setup, purpose: str) -> list[Batch]:
    wanted = setup.case.method.test_scenarios
    return batches(sample_size(setup.realised.injections, purpose, wanted).drawn)


def _validate_on(
    purpose: str, setup: Setup, controls: Mapping[str, Control], threads: Threads
) -> dict[str, Validation]:
    def solve(job: tuple[ScenarioModel, Batch]) -> dict[str, _BatchResult]:
        model, batch = job
        return _run_batch(setup, controls, model.sample(purpose, batch))

    all_batches = _test_batches(setup, purpose)
    jobs = list(product(setup.realised.subnetworks, all_batches))
    solved = threads.map("Fresh scenarios", solve, jobs)
    by_part = [solved[n : n + len(all_batches)] for n in range(0, len(jobs), len(all_batches))]
    unseen = sample_size(setup.realised.injections, TEST, setup.case.method.test_scenarios)
    return {
        name: _combined([[of[name] for of in part] for part in by_part], unseen.independent)
        for name in controls
    }


def _run_batch(
    setup: Setup, controls: Mapping[str, Control], power: RealisedPower, *, recorded: bool = False
) -> dict[str, _BatchResult]:
    results = {}
    first_cost = None
    for name, control in controls.items():
        operation = control.run(power, recorded=recorded)
        found = operation.assessment
        cost = _cost_to_homes(setup, operation)
        first_cost = cost if first_cost is None else first_cost
        sums = {
            "curtailment_kwh": found.curtailed_kwh.sum(),
            "shedding_kwh": found.shed_kwh.sum(),
            "beyond_envelope_kwh": operation.beyond_limits_kwh().sum(),
            "bill_change": (cost - first_cost) / max(len(setup.homes), 1),
        }
        is_safe = np.asarray(found.is_safe.all(axis=1))
        feasible = _feasible_scenarios(control, power)
        results[name] = _BatchResult(is_safe, sums, found.worst_values, feasible)
    return results


def _cost_to_homes(setup: Setup, operation: Operation) -> float:
    """Their bills, less what the charge left in their batteries will save them."""
    tariff = setup.case.tariff
    bills = operation.bills(tariff.import_per_kwh, tariff.export_per_kwh)
    return bills.sum() - tariff.import_per_kwh * operation.left_in_batteries_kwh().sum()


def _feasible_scenarios(control: Control, power: RealisedPower) -> dict[str, int]:
    """In how many each simulated home keeps its own limits. Left alone, it does if it can."""
    dispatch = control.dispatch
    counts = {}
    for name in dispatch.schedules.keys() & power.network.device_points.keys():
        home = control.setup.homes[name]
        net_kw = power.by_owner_kw[name]
        counts[name] = len(net_kw)
        if name in dispatch.called or home.infeasibility:
            schedule = dispatch.schedules[name][None]
            counts[name] = int(home.with_scenarios(net_kw).feasible_scenarios(schedule)[0])
    return counts


def _combined(subnetworks: Sequence[Sequence[_BatchResult]], independent: int) -> Validation:
    """From the batches of each subnetwork."""
    results = [result for part in subnetworks for result in part]
    safe = np.all([np.concatenate([batch.safe for batch in part]) for part in subnetworks], axis=0)
    bands = {}
    for name in dict.fromkeys(name for result in results for name in result.extremes):
        values = [
            np.concatenate([batch.extremes[name] for batch in part])
            for part in subnetworks
            if name in part[0].extremes
        ]
        bands[name] = _band(worse_of(name).reduce(values))
    feasible_scenarios: Counter[str] = Counter()
    for result in results:
        feasible_scenarios.update(result.feasible_scenarios)
    means = {key: sum(of.sums[key] for of in results) / len(safe) for key in results[0].sums}
    return Validation(
        safe=safe,
        independent=independent,
        means={key: round(float(mean), 3) + 0.0 for key, mean in means.items()},
        bands=bands,
        own_limits_share={name: count / len(safe) for name, count in feasible_scenarios.items()},
    )


def _band(values: np.ndarray) -> np.ndarray:
    """[2, step] from [scenario, step]. A step in which no scenario has a solution has none."""
    band = np.full((2, values.shape[1]), np.nan)
    is_unsolved = np.isnan(values)
    # `nanquantile` takes one step at a time, so it gets only those that need it.
    all_solved = ~is_unsolved.any(axis=0)
    some_solved = ~is_unsolved.all(axis=0) & ~all_solved
    for steps, quantile in ((all_solved, np.quantile), (some_solved, np.nanquantile)):
        if steps.any():
            band[:, steps] = quantile(values[:, steps], SCENARIO_QUANTILES, axis=0)
    return band
