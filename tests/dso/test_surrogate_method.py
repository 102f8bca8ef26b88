"""Planning on the offers' models, against the homes' exact checks and a plain simulation."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsoflex import Offer
from dsoflex.core.threads import Threads
from dsoflex.dso.homes.cuts import counter_offer_cuts, r2_cut
from dsoflex.study.coordination.day import study_day
from dsoflex.study.coordination.participants import Participants
from dsoflex.study.coordination.planning import make_plan
from dsoflex.study.inputs.setup import set_up
from tests.support.homes import HOURS, Example
from tests.support.studies import lane, lane_case, run_lane

# With the lane's usual PV, only burning some in the batteries' losses would reach the confidence.
SURROGATE = {"method.name": "surrogate", "homes.all.pv.kwp": 9.5}


class PaperHems:
    """It exports a model and answers trajectories, and does nothing more."""

    def __init__(self, simulated):
        self._simulated = simulated

    def offer(self):
        return self._simulated.offer().model_copy(update={"trajectories_kw": None})

    def respond(self, request):
        assert request.trajectory_kw is not None
        return self._simulated.respond(request)


@cache
def lane_setup():
    return set_up(lane_case(), SURROGATE, lane())


@cache
def battery_offer():
    return Example("battery", HOURS).hems(trajectories=200, samples=100).offer()


def test_it_clears_the_lane_with_homes_that_implement_only_the_paper():
    setup = lane_setup()
    simulated = Participants(setup, {}, setup.case.hems, Threads(1)).simulated
    results = run_lane(changes=SURROGATE, hems={n: PaperHems(h) for n, h in simulated.items()})
    summary = results.summary
    assert summary["before"]["violations"] > 0 == summary["after"]["violations"]
    assert summary["safe_scenario_share"] >= 0.9
    assert not any("Refused" in warning for warning in summary["warnings"])
    assert results.schedules.equals(run_lane(changes=SURROGATE).schedules)


def first_distance_kwh(offers):
    """Of the first requests from their answers, on a lane with more PV than the homes can take."""
    setup = set_up(lane_case(), SURROGATE | {"homes.all.pv.kwp": 21}, lane())
    participants = Participants(setup, {}, setup.case.hems, Threads(1))
    offers = {name: offers(offer) for name, offer in participants.offers().items()}
    plan = make_plan(setup.planning, offers, participants.ask, setup.case.method, Threads(1))
    exchanges = plan.record.rounds[0].exchanges
    assert all(offers[request.home].accepts(request.trajectory_kw) for request, _ in exchanges)
    return sum(np.abs(q.trajectory_kw - a.trajectory_kw).sum() * 2 for q, a in exchanges)


def test_r2_brings_the_first_requests_nearer_to_their_answers():
    bounds_alone = first_distance_kwh(lambda offer: offer.model_copy(update={"surrogate": None}))
    assert first_distance_kwh(lambda offer: offer) < bounds_alone


def test_r2_rejects_energy_that_only_cycling_could_take():
    hems = Example("battery", HOURS).hems()
    offer = battery_offer()
    most_kwh = offer.bounds.max_kwh[len(offer.horizon) - 1]
    calm_kw = np.full(24, most_kwh / 24)
    assert hems.check(calm_kw).feasible is False
    assert offer.r2(calm_kw) > offer.surrogate.r2_max
    assert offer.accepts(offer.trajectories_kw).all()
    assert Offer.model_validate_json(offer.to_json()).r2(calm_kw) == offer.r2(calm_kw)


@given(st.integers(0, 10**6))
def test_the_envelopes_overshoot_is_that_of_plain_sums(seed):
    envelope = battery_offer().surrogate.envelope
    x_kw = np.random.default_rng(seed).normal(0, 1.5, 24)
    excesses = [0, *(x_kw - envelope.max_kw), *(envelope.min_kw - x_kw)]
    for n, (start, end) in enumerate(zip(envelope.window_start, envelope.window_end, strict=True)):
        window_kw = x_kw[int(start) : int(end)]
        stored_kwh = sum(kw if kw > 0 else (1 + envelope.loss) * kw for kw in window_kw)
        excesses += [stored_kwh - envelope.max_kwh[n], envelope.min_kwh[n] - window_kw.sum()]
    assert envelope.overshoot_kwh(x_kw) == pytest.approx(max(excesses))


@given(st.integers(0, 10**6))
def test_a_cut_from_r2_parts_a_rejected_trajectory_from_the_default(seed):
    offer = battery_offer()
    model = offer.surrogate
    x_kw = np.random.default_rng(seed).uniform(0.5, 1, 24) * offer.bounds.max_kw
    assert model.r2(x_kw) > model.r2_max
    cut = r2_cut(model, model.r2_max, offer.default_kw, x_kw).admitting(offer.default_kw[None])
    assert cut.weights @ offer.default_kw <= cut.limit_kw < cut.weights @ x_kw


def test_a_counter_offer_cuts_the_energy_up_to_its_shortfall():
    requested_kw = np.array([0.0, -1, 3, 3, 0])
    (cut,) = counter_offer_cuts(requested_kw, np.array([0.0, -1, 3, 1, 0]))
    assert (cut.weights.tolist(), cut.limit_kw) == ([1, 1, 1, 1, 0], 3)
    assert counter_offer_cuts(requested_kw, requested_kw) == []


@pytest.mark.parametrize("name", ["hybrid", "surrogate"])
def test_homes_that_offer_only_what_is_looked_at_get_the_same_plan(name):
    setup = set_up(lane_case(), {"method.name": name}, lane())
    whole, lean = (study_day(setup, Threads(1), whole_offers=flag) for flag in (True, False))
    assert lean.plan.record.messages == whole.plan.record.messages != []
    assert all(bool(offer.surrogate) == (name == "surrogate") for offer in lean.offers.values())


def test_no_offer_is_made_when_no_limit_is_at_risk():
    setup = set_up(lane_case(), {"limits.max_vm_pu": 1.1}, lane())
    offers = study_day(setup, Threads(1), whole_offers=False).offers
    assert len(offers) == 4 and not any(offer.flexible for offer in offers.values())


@pytest.mark.parametrize("name", ["hybrid", "opf"])
def test_model_proposals_open_with_what_only_the_models_vouch_for_and_close_safely(name):
    def certified_share(results):
        first = [m for m in results.messages if m.type == "request" and m.round == 1]
        apart_kw = [
            np.abs(results.offers[m.home].certified_kw - m.trajectory_kw).max(axis=1).min()
            for m in first
            if m.trajectory_kw is not None
        ]
        return np.mean(np.less(apart_kw, 1e-4))

    changes = SURROGATE | {"method.name": name}
    proposed = run_lane(changes=changes | {"method.model_proposals": True})
    assert certified_share(proposed) < 0.5 and certified_share(run_lane(changes=changes)) == 1
    assert proposed.summary["before"]["violations"] > 0 == proposed.summary["after"]["violations"]
    assert proposed.summary["safe_scenario_share"] >= 0.9
