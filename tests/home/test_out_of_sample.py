"""A home whose battery takes PV first: its limits in fresh scenarios, and its offered reaction."""

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.stats import binom

from dsoflex.core.probability import failures_that_prove
from dsoflex.dso.homes.reaction import BrightDays, kept_kw
from dsoflex.exchange.messages import Offer
from dsoflex.home.model.home import scenarios_to_prove, trajectory
from dsoflex.study.coordination.delivery import Dispatch
from tests.support import plain_home
from tests.support.homes import BATTERY, HOURS, Example, ask, band

DRAWN = 500


@pytest.fixture(scope="module")
def example():
    return Example("heater pv_first", HOURS, scenarios=DRAWN, out_of_sample=True)


@pytest.fixture(scope="module")
def offer(example):
    return example.hems(trajectories=30, samples=20).offer()


@pytest.fixture(scope="module")
def fresh_kw():
    return Example("", HOURS, scenarios=DRAWN + 300).net_kw[DRAWN:]


def test_few_enough_failures_show_the_confidence():
    assert scenarios_to_prove(0.9) == DRAWN
    assert [failures_that_prove(count, 0.9, 1e-3) for count in (50, 100, DRAWN)] == [0, 1, 29]
    assert binom.cdf(29, DRAWN, 0.1) <= 1e-3 < binom.cdf(30, DRAWN, 0.1)


def test_what_it_certifies_and_answers_holds_in_fresh_scenarios(example, offer, fresh_kw):
    hems = example.hems()
    noon = (HOURS.clock_hours >= 11) & (HOURS.clock_hours < 15)
    evening = HOURS.clock_hours >= 19
    answers = [
        ask(hems, lower_kw=band(1.0, noon)),
        ask(hems, upper_kw=band(-1.0, evening)),
        ask(hems, trajectory_kw=offer.default_kw + noon - evening),
    ]
    assert len(offer.trajectories_kw) > 20
    for x_kw in [*offer.trajectories_kw[::10], *(answer.trajectory_kw for answer in answers)]:
        heater_kw, battery_kw = hems.schedule_for(x_kw)
        runs = plain_home.pv_first_scenarios(battery_kw, 1, heater_kw, fresh_kw, **BATTERY)
        assert np.mean([run.kept for run in runs]) >= 0.9


def test_a_heater_runs_wherever_the_band_has_a_floor(example):
    noon = (HOURS.clock_hours >= 11) & (HOURS.clock_hours < 15)
    assert ask(example.hems(), lower_kw=band(0.2, noon)).status == "accepted"


def test_the_reaction_tells_what_the_battery_does(example, offer, fresh_kw):
    hems = example.hems()
    in_fresh = example.home.with_scenarios(fresh_kw)
    noon = (HOURS.clock_hours >= 10) & (HOURS.clock_hours < 16)
    for x_kw in (offer.default_kw, ask(hems, lower_kw=band(0.5, noon)).trajectory_kw):
        true_kw = in_fresh.realised_kw(hems.schedule_for(x_kw))[:, noon]
        external = Dispatch({}, {}, {"home"}, {"home": x_kw}, {"home": offer})
        homes = {"home": example.home}
        told_kw = external.real_homes_kw(homes, {"home": fresh_kw}, recorded=False)["home"]
        assert np.abs(told_kw[:, noon] - true_kw).mean() < 0.02 * true_kw.std()


def test_morning_load_helps_the_afternoon_of_a_middling_day_but_not_of_a_bright_one():
    example = Example("pv_first", HOURS, scenarios=200)
    offer = example.hems(trajectories=30, samples=20).offer()
    x_kw = trajectory(example.home.default) + 0.5 * (HOURS.clock_hours == 10)
    net_kw = example.net_kw
    mean_kw = (kept_kw(offer, x_kw, net_kw) - kept_kw(offer, offer.default_kw, net_kw)).mean(axis=0)
    bright_kw = BrightDays.of(offer, example.home.expected_kw, net_kw).change_kw(x_kw)
    assert mean_kw[14:17].sum() > 0.05
    assert bright_kw[14:17].sum() < 0.2 * mean_kw[14:17].sum()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"max_kw": [1.0]}, "max_kw has 1 values"),
        ({"room_kwh": [2, 1, 0]}, "must not fall"),
        ({"gained_kwh": [-1] * 24}, "must not be negative"),
        ({"gained_kwh": [0], "expected_kw": [0]}, "there are 24 steps"),
    ],
)
def test_a_reaction_that_makes_no_sense_is_refused(offer, change, cause):
    data = offer.model_dump()
    data["reaction"] |= change
    with pytest.raises(ValidationError, match=cause):
        Offer.model_validate(data)
