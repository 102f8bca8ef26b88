"""Hands the DSO what it may know, and lets it negotiate."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from dsoflex.core.rng import generator
from dsoflex.core.threads import Threads
from dsoflex.dso.homes.candidates import CandidateSet, Pick
from dsoflex.dso.homes.reaction import BrightDays, drawn_kw, expected_kw, forecast_gap_kw
from dsoflex.dso.margins import DeviationQuantiles, RiskBudget, Tightening, deviations
from dsoflex.dso.method import Method
from dsoflex.dso.negotiation import Ask, negotiate
from dsoflex.dso.plan import SubnetworkPlan
from dsoflex.dso.responses import Record
from dsoflex.dso.subnetwork import Reducible, Subnetwork
from dsoflex.exchange.messages import SAME_TRAJECTORY_KW, Offer, Response
from dsoflex.simulation.network import RealisedPower
from dsoflex.study.inputs.sampling import PLANNING, TEST, Batch, batches, sample_size
from dsoflex.study.inputs.scenarios import ScenarioModel

_SCENARIOS_TO_RANK = 200


@dataclass(frozen=True)
class Plan:
    """What the homes have confirmed. Each array is [step], under its home's name."""

    subnetworks: list[Subnetwork]
    """With the final margins."""
    record: Record
    confirmed_kw: dict[str, np.ndarray]
    """Each home's trajectory."""
    change_kw: dict[str, np.ndarray]
    """What it changes at the meter."""
    shifted_kwh: dict[str, float]
    default_devices_kw: dict[str, np.ndarray]
    """What each meter is said to read by default, beyond the DSO's forecast of its base load."""
    called: frozenset[str]
    """The homes that are to run their trajectory, be it their default. The rest are left alone."""
    is_at_risk: bool
    """Whether the tightened case breaks a limit without the plan."""
    seconds: float
    """How long it took to make."""


@dataclass(frozen=True)
class Outlook:
    """What the DSO expects while every home is left alone."""

    subnetworks: list[Subnetwork]
    """Without margins."""
    tightening: Tightening | None
    devices_kw: dict[str, np.ndarray]
    """As `Plan.default_devices_kw`."""

    @classmethod
    def of(
        cls, model: ScenarioModel, offers: Mapping[str, Offer], method: Method, threads: Threads
    ) -> "Outlook":
        """It needs only the offers' defaults."""
        base_kw = model.expected.by_owner_kw
        devices_kw = {
            name: offer.base_kw + offer.default_kw - base_kw[name] for name, offer in offers.items()
        }
        subnetworks = [dso_subnetwork(part, devices_kw) for part in model.subnetworks]
        tightening = _tightening(model, subnetworks, offers, method, threads)
        return cls(subnetworks, tightening, devices_kw)

    @cached_property
    def is_at_risk(self) -> bool:
        """Whether a limit is broken, with the safety margins, so that the homes would be asked."""
        subnetworks = self.subnetworks
        # Margins only add to a violation, and take long to make.
        if self.tightening and not _breaks_a_limit(subnetworks):
            at_rest_kw = [np.zeros((len(part.homes), len(part.p_kw))) for part in subnetworks]
            margins = self.tightening.margins(subnetworks, at_rest_kw)
            subnetworks = list(map(Subnetwork.with_margin, subnetworks, margins))
        return _breaks_a_limit(subnetworks)


def _breaks_a_limit(subnetworks: Sequence[Subnetwork]) -> bool:
    return any(part.tightened_violation(0.0).max(initial=0) > 0 for part in subnetworks)


def make_plan(
    model: ScenarioModel,
    offers: Mapping[str, Offer],
    ask: Ask,
    method: Method,
    threads: Threads,
    outlook: Outlook | None = None,
) -> Plan:
    """Negotiates with the homes behind `ask`, on their offers and the DSO's own forecasts.

    `outlook` saves making it again.
    """
    start = time.perf_counter()
    outlook = outlook or Outlook.of(model, offers, method, threads)
    subnetworks = outlook.subnetworks
    tightening = outlook.tightening
    if tightening and outlook.is_at_risk:
        # Who will be called is not known yet. Starting from none asks more homes than are needed.
        tightening = tightening.with_called(offers)
    bright = _bright_days(model, offers) if tightening else {}
    first_plans = [
        _first_plan(subnetwork, offers, bright, method, generator(model.seed, "swarm", number))
        for number, subnetwork in enumerate(subnetworks)
    ]
    plans, record = negotiate(first_plans, ask, tightening, method, threads)

    homes = {home.offer.home: home for plan in plans for home in plan.homes}
    picks = {name: homes[name].pick(homes[name].committed) for name in offers}
    change_kw = {name: pick.change_kw for name, pick in picks.items()}
    change_kw |= _expected_changes_kw({name: offers[name] for name in bright}, picks, record)
    shifted_kwh = {name: float(homes[name].shifted_kwh(p.x_kw)) for name, p in picks.items()}
    holding = {name for name in record.under_order if offers[name].self_consumption}
    return Plan(
        subnetworks=[_reset_unavoidable_violations(plan.subnetwork) for plan in plans],
        record=record,
        confirmed_kw={name: pick.x_kw for name, pick in picks.items()},
        change_kw=change_kw,
        shifted_kwh=shifted_kwh,
        default_devices_kw=outlook.devices_kw,
        called=frozenset(name for name in offers if shifted_kwh[name] or name in holding),
        is_at_risk=outlook.is_at_risk,
        seconds=time.perf_counter() - start,
    )


def dso_subnetwork(model: ScenarioModel, devices_kw: Mapping[str, np.ndarray]) -> Subnetwork:
    """The DSO's view of one subnetwork whose homes' devices draw `devices_kw[step]`."""
    means_kw = [injection.mean_kw[None] for injection in model.injections]
    # The tightened case may curtail or shed as much as each injection can plausibly reach.
    ranges_kw = [injection.range_kw for injection in model.injections]
    cases_kw = (means_kw, ranges_kw)
    lowest_kw = np.array([[kw.min(axis=0) for kw in case] for case in cases_kw])
    highest_kw = np.array([[kw.max(axis=0) for kw in case] for case in cases_kw])
    generation = RealisedPower(model, -lowest_kw.clip(max=0).swapaxes(1, 2))
    load = RealisedPower(model, highest_kw.clip(0).swapaxes(1, 2))
    return Subnetwork.without_margins(
        model.feeder,
        model.with_devices(model.expected.p_kw, devices_kw),
        model.expected.q_kvar,
        generation=Reducible.of(generation.p_kw, generation.q_kvar),
        load=Reducible.of_homes(load.p_kw, load.q_kvar, model.with_devices(load.p_kw, devices_kw)),
        homes=list(model.device_points),
        point_of_home=model.point_of_home,
    )


def risk_budget(model: ScenarioModel, method: Method) -> RiskBudget | None:
    """None if the method plans for the expected day alone."""
    if not method.confidence:
        return None
    planning = sample_size(model.injections, PLANNING, method.scenarios)
    test = sample_size(model.injections, TEST, method.test_scenarios)
    return RiskBudget(method.confidence, planning.drawn, planning.independent, test.independent)


def _first_plan(
    subnetwork: Subnetwork,
    offers: Mapping[str, Offer],
    bright: Mapping[str, BrightDays],
    method: Method,
    rng: np.random.Generator,
) -> SubnetworkPlan:
    homes = [
        CandidateSet.from_offer(
            offers[name],
            with_trajectories=method.uses_offered_trajectories,
            bright=bright.get(name),
        )
        for name in subnetwork.homes
    ]
    return SubnetworkPlan.at_rest(subnetwork, homes, rng)


def _bright_days(model: ScenarioModel, offers: Mapping[str, Offer]) -> dict[str, BrightDays]:
    """For each home that reacts to the sun."""
    reacting = [offer for offer in offers.values() if offer.reaction]
    if not reacting:
        return {}
    net_kw = model.sample(PLANNING, Batch(0, _SCENARIOS_TO_RANK)).by_owner_kw
    forecast_kw = model.expected.by_owner_kw
    return {
        offer.home: BrightDays.of(offer, forecast_kw[offer.home], net_kw[offer.home])
        for offer in reacting
    }


def _expected_changes_kw(
    offers: Mapping[str, Offer], picks: Mapping[str, Pick], record: Record
) -> dict[str, np.ndarray]:
    """For homes that were planned on bright days: the change that they themselves expect."""
    changes_kw = {}
    for message in record.messages:
        if not isinstance(message, Response) or message.home not in offers:
            continue
        offer = offers[message.home]
        x_kw = message.trajectory_kw
        pick = picks[message.home]
        if x_kw is None or not pick.change_kw.any():
            continue
        if np.abs(x_kw - pick.x_kw).max() <= SAME_TRAJECTORY_KW:
            devices_kw = x_kw if message.meter_kw is None else message.meter_kw - offer.base_kw
            changes_kw[message.home] = devices_kw - offer.default_kw
    return changes_kw


def _reset_unavoidable_violations(subnetwork: Subnetwork) -> Subnetwork:
    return replace(subnetwork, unavoidable=np.zeros_like(subnetwork.unavoidable))


def _tightening(
    model: ScenarioModel,
    subnetworks: Sequence[Subnetwork],
    offers: Mapping[str, Offer],
    method: Method,
    threads: Threads,
) -> Tightening | None:
    budget = risk_budget(model, method)
    if budget is None:
        return None
    # A home without its own control strays alike whether it is called or not.
    self_consuming = {name for name, offer in offers.items() if offer.self_consumption}

    @lru_cache(maxsize=3 * len(subnetworks))
    def quantiles(position: int, called: frozenset[str]) -> DeviationQuantiles:
        part = model.subnetworks[position]

        def solve(batch: Batch) -> np.ndarray:
            return deviations(subnetworks[position], *_deviations(part, offers, called, batch))

        solved = threads.map("Safety margins", solve, batches(budget.scenarios))
        return DeviationQuantiles.of(solved, ranks=budget.failures(standard_errors=0) + 1)

    def of_all(called: frozenset[str]) -> list[DeviationQuantiles]:
        own = [called & self_consuming.intersection(part.homes) for part in subnetworks]
        return list(map(quantiles, range(len(own)), own))

    return Tightening(of_all, budget)


def _deviations(
    model: ScenarioModel, offers: Mapping[str, Offer], called: frozenset[str], batch: Batch
) -> tuple[np.ndarray, np.ndarray]:
    """The kW and kvar beyond the expected day, [scenario, step, point], by the offers alone."""
    expected = model.expected
    power = model.sample(PLANNING, batch)
    strayed_kw = {}
    for name in model.device_points:
        offer = offers[name]
        if offer.reaction or (offer.self_consumption and name not in called):
            net_kw = power.by_owner_kw[name] + forecast_gap_kw(offer, expected.by_owner_kw[name])
            held_kw = offer.default_kw if name in called else None
            strayed_kw[name] = drawn_kw(offer, held_kw, net_kw) - expected_kw(offer)
    dp_kw = model.with_devices(power.p_kw - expected.p_kw, strayed_kw)
    return dp_kw, power.q_kvar - expected.q_kvar
