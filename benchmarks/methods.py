"""What the ways of planning achieve.

python -m benchmarks.methods parts [CASE]      what each part adds, seed 1
python -m benchmarks.methods seeds [CASE]      the main methods over five seeds
python -m benchmarks.methods pv_first          rural-pv with the paper's batteries, five seeds
python -m benchmarks.methods burning [CASE]    the all-knowing planner when it may burn PV
"""

import gc
import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import dsoflex
from dsoflex.core.threads import Threads, single_threaded_blas
from dsoflex.dso.opf.solver import solve_opf
from dsoflex.study.coordination.control import Control
from dsoflex.study.coordination.day import study_day
from dsoflex.study.coordination.delivery import deliver
from dsoflex.study.coordination.participants import Participants
from dsoflex.study.coordination.planning import make_plan
from dsoflex.study.evaluation.curtailment import least_remedial_action
from dsoflex.study.evaluation.out_of_sample import validate
from dsoflex.study.inputs.setup import set_up
from dsoflex.study.reference.centralised_opf import (
    MAX_ITERATIONS,
    FullInformation,
    centralised_opf,
)

CASES = ("rural-pv", "rural-pv-heavy")
SEEDS = range(1, 6)
THREADS = Threads(1)
# A home that times out gives the same answer as one that proves the request infeasible.
QUICK_CHECK = {"hems.time_limit_s": 1}


class Variant(NamedTuple):
    """A way of planning: keys of `[method]`, the kind of surrogate, and offer fields left out."""

    method: dict
    surrogate: str = "tuned"
    without: tuple[str, ...] = ()


SURROGATE = {"name": "surrogate"}
PARTS = {
    "The paper's R²": Variant(SURROGATE, surrogate="paper"),
    "The tuned R²": Variant(SURROGATE, without=("bounds",)),
    "The bounds": Variant(SURROGATE, without=("surrogate",)),
    "Both (`surrogate`)": Variant(SURROGATE),
    "Certified trajectories": Variant({"name": "opf", "bands": False}),
    "and bands (`opf`)": Variant({"name": "opf"}),
    "and the swarm (`hybrid`)": Variant({}),
    "and `model_proposals`": Variant({"model_proposals": True}),
    "The swarm without the OPF (`epso`)": Variant({"name": "epso"}),
}
OVER_SEEDS = {
    "rural-pv": ("Both (`surrogate`)", "and bands (`opf`)", "and the swarm (`hybrid`)"),
    "rural-pv-heavy": ("The bounds", "Both (`surrogate`)", "and the swarm (`hybrid`)"),
}
TITLES = (
    *("Case", "Seed", "Plans on", "Rounds", "Relief share", "Safe scenarios", "Homes called"),
    *("Shifted, kWh", "Accepted in round 1", "First answer off by, kWh", "Planning, s"),
)


def line(*cells):
    print(
        "| " + " | ".join("–" if c is None or c == "nan" else str(c) for c in cells) + " |",
        flush=True,
    )


def header(*titles):
    line(*titles)
    print("|---" * len(titles) + "|")


def percent(share):
    return None if share is None or np.isnan(share) else f"{100 * share:.1f} %"


class Bench:
    """One case and seed. As in `--compare`, relief is judged with the default plan's margins."""

    def __init__(self, case, seed):
        self._labels = (case, seed)
        self._day = study_day(set_up(case, QUICK_CHECK | {"seed": seed}), THREADS)
        (self._subnetwork,) = self._day.plan.subnetworks
        self._uncontrolled_kwh = self._remedial_kwh({})
        self._least_kwh = np.zeros(2)

    def add_yardstick(self):
        homes = {name: home for name, home in self._day.setup.homes.items() if home.stores}
        change_kw = centralised_opf(self._subnetwork, homes, THREADS).change_kw
        by_home_kw = dict(zip(self._subnetwork.homes, change_kw, strict=True))
        self._least_kwh = self._remedial_kwh(by_home_kw)
        shifted_kwh = np.abs(change_kw).sum(axis=1) * self._day.setup.case.horizon.hours / 2
        called = (shifted_kwh > 1e-3).sum()
        cells = ("All-knowing", None, percent(1), None, called, f"{shifted_kwh.sum():.1f}")
        line(*self._labels, *cells, None, None, None)

    @property
    def clears(self):
        """Whether the default plan leaves no relief, so that the yardstick leaves none either."""
        return not self._remedial_kwh(self._day.plan.change_kw).any()

    def measure(self, name):
        day = self._planned(PARTS[name])
        plan = day.plan
        avoided_kwh = self._uncontrolled_kwh - self._remedial_kwh(plan.change_kw)
        share = (avoided_kwh / (self._uncontrolled_kwh - self._least_kwh)).min()
        control = Control.by_dispatch(day.setup, day.dispatch.delivered)
        validation = validate(day.setup, {"after": control}, THREADS)["after"]
        shifted_kwh = np.array(list(plan.shifted_kwh.values()))
        line(
            *(*self._labels, name, len(plan.record.rounds), percent(share)),
            *(percent(validation.safe_share), len(plan.called), f"{shifted_kwh.sum():.1f}"),
            percent(plan.record.first_round_accepted_share),
            *(f"{first_distance_kwh(day):.2f}", f"{plan.seconds:.0f}"),
        )

    def _planned(self, variant):
        if variant == Variant({}):
            return self._day
        setup = self._day.setup
        settings = setup.case.hems.model_copy(update={"surrogate": variant.surrogate})
        participants = Participants(setup, {}, settings, THREADS)
        offers = self._day.offers if variant.surrogate == "tuned" else participants.offers()
        left_out = dict.fromkeys(variant.without)
        offers = {name: offer.model_copy(update=left_out) for name, offer in offers.items()}
        method = setup.case.method.model_copy(update=variant.method)
        plan = make_plan(setup.planning, offers, participants.ask, method, THREADS)
        return replace(self._day, plan=plan, dispatch=deliver(setup, participants, offers, plan))

    def _remedial_kwh(self, change_kw):
        remedies = least_remedial_action([self._subnetwork], change_kw)
        return remedies.curtailed_kwh + remedies.shed_kwh


def first_distance_kwh(day):
    """Σ|request − answer|·Δt, as the mean over the homes that round 1 asks for a trajectory."""
    rounds = day.plan.record.rounds
    exchanges = [e for e in (rounds[0].exchanges if rounds else []) if e.asks_for_trajectory]
    apart_kw = [np.abs(q.trajectory_kw - a.trajectory_kw).sum() for q, a in exchanges]
    return np.mean(apart_kw or [np.nan]) * day.setup.case.horizon.hours


def unevenness(case, seed):
    """The summed step-to-step change of all devices' power over the default's, without margins."""
    setup = set_up(case, {"seed": seed, "method.confidence": 0})
    day = study_day(setup, THREADS, whole_offers=False)
    confirmed_kw = sum(day.plan.confirmed_kw.values())
    default_kw = sum(offer.default_kw for offer in day.offers.values())
    return np.abs(np.diff(confirmed_kw)).sum() / np.abs(np.diff(default_kw)).sum()


def parts(cases):
    header(*TITLES)
    for case in cases:
        bench = Bench(case, seed=1)
        bench.add_yardstick()
        for name in PARTS:
            bench.measure(name)


def seeds(cases):
    header(*TITLES)
    for case in cases:
        for seed in SEEDS:
            bench = Bench(case, seed)
            if not bench.clears:
                bench.add_yardstick()
            for name in OVER_SEEDS.get(case, PARTS):
                bench.measure(name)
    for case in cases:
        print(f"\nUnevenness of {case}:", *(f"{unevenness(case, seed):.2f}" for seed in SEEDS))


def pv_first(_cases):
    header("Seed", "Safe scenarios", "Lowest share within a home's own limits")
    for seed in SEEDS:
        changes = {"homes.prosumers.battery.mode": "pv_first"}
        summary = dsoflex.run("rural-pv", seed=seed, changes=changes, workers=1).summary
        line(
            seed,
            *map(percent, (summary["safe_scenario_share"], summary["lowest_own_limits_share"])),
        )


def burning(cases):
    header("Case", "Planner", "Curtailed, kWh", "With margins, kWh")
    for case in cases:
        day = study_day(set_up(case), THREADS)
        (subnetwork,) = day.plan.subnetworks
        homes = {name: home for name, home in day.setup.homes.items() if home.stores}
        always = np.ones(len(subnetwork.p_kw), bool)
        burning_homes = FullInformation(subnetwork, homes, always, THREADS)
        burnt = solve_opf(
            subnetwork, burning_homes, max_iterations=MAX_ITERATIONS, approximate=True
        )
        plans = {
            "no control": {},
            "dsoflex": day.plan.change_kw,
            "all-knowing, may burn": dict(zip(subnetwork.homes, burnt.change_kw, strict=True)),
        }
        for name, change_kw in plans.items():
            line(case, name, *least_remedial_action([subnetwork], change_kw).curtailed_kwh.round(1))


if __name__ == "__main__":
    gc.set_threshold(100_000)  # As the command does.
    jobs = {"parts": parts, "seeds": seeds, "pv_first": pv_first, "burning": burning}
    if len(sys.argv) < 2 or sys.argv[1] not in jobs:
        sys.exit(__doc__)
    with single_threaded_blas():
        jobs[sys.argv[1]](sys.argv[2:] or CASES)
