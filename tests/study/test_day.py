"""The study of one day, called for day after day."""

from datetime import datetime

import numpy as np
import pandas as pd

from dsoflex.core.threads import Threads
from dsoflex.study.coordination.day import study_day
from dsoflex.study.inputs.setup import on_day, set_up
from tests.support.studies import lane, lane_case

NEXT_DAY = datetime(2016, 8, 26, 6)
EVENTS = [{"kind": "derate", "trafo": 0, "factor": 0.5, "start": "10:00", "end": "14:00"}]


def confirmed_kw(setup):
    return np.array(list(study_day(setup, Threads(1)).plan.confirmed_kw.values()))


def test_a_day_can_be_studied_twice():
    setup = set_up(lane_case(), net=lane())
    first_kw = confirmed_kw(setup)
    assert first_kw.any() and np.array_equal(first_kw, confirmed_kw(setup))


def test_another_day_equals_a_fresh_set_up_without_reading_or_factorising(tmp_path, monkeypatch):
    times = pd.date_range("2016-08-01", "2016-08-28", freq="h")
    load_kw = np.random.default_rng(0).uniform(0.2, 1, len(times))
    meter = tmp_path / "meter.csv"
    pd.DataFrame({"time": times, "load_kw": load_kw}).to_csv(meter, index=False)
    case = lane_case(events=EVENTS, overrides={"house 0": {"meter": {"file": str(meter)}}})
    fresh = set_up(case, {"horizon.start": NEXT_DAY}, lane())
    first = set_up(case, net=lane())
    meter.unlink()
    monkeypatch.setattr("dsoflex.grid.powerflow.feeder.admittances", None)
    following = on_day(first, NEXT_DAY)
    assert following.notices == fresh.notices
    assert np.array_equal(following.planning.feeder.limit, fresh.planning.feeder.limit)
    assert np.array_equal(confirmed_kw(following), confirmed_kw(fresh))
    assert not np.array_equal(confirmed_kw(following), confirmed_kw(first))


def test_a_day_with_a_new_state_of_the_network_gets_that_state():
    outage = {"kind": "outage", "line": 3, "start": "2016-08-26T10:00", "end": "2016-08-26T12:00"}
    horizon = lane_case()["horizon"]
    case = lane_case(events=[outage], horizon=horizon | {"start": NEXT_DAY})
    feeder = set_up(lane_case(), net=lane()).planning.feeder
    fresh = set_up(case, net=lane())
    moved = feeder.with_timeline(fresh.planning.feeder.timeline)
    assert not moved.supplied.all()
    assert np.array_equal(moved.supplied, fresh.planning.feeder.supplied)
