"""Stated against recorded safety: how often a day is called safe, and how often it then is.

python -m benchmarks.calibration [--meters FILE] [--tuning] [--every N] [STUDY ...]

Each day is forecast from the history before it, planned, tested on fresh scenarios, and replayed on
the power that was recorded. Every third day is reported. `--tuning` takes other days, the only ones
on which the method may be tuned. FILE has a load and a PV column for each measured home.
"""

import argparse
import gc
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from joblib import Parallel, delayed

from dsoflex.case.schema import Case
from dsoflex.core.probability import binomial_interval
from dsoflex.core.threads import Threads, single_threaded_blas
from dsoflex.study.coordination.control import Control
from dsoflex.study.coordination.day import study_day
from dsoflex.study.evaluation.out_of_sample import validate
from dsoflex.study.evaluation.power_flows import recorded_states
from dsoflex.study.inputs.setup import on_day, set_up, with_homes
from dsoflex.timeseries import MeterFormat, read_meter

METER_ZONE = "America/Los_Angeles"
# The OPF plans on certified trajectories, so it needs neither the swarm nor a fine surrogate.
QUICKER = {
    "method.name": "opf",
    "method.max_rounds": 3,
    "hems.trajectories": 30,
    "hems.samples": 20,
}


class Study(NamedTuple):
    periods: list[tuple[str, str]]
    rows: dict[str, dict | None]
    """The title of each row, and its substation cap. All share the day's forecasts."""


STUDIES = {
    "rural-pv": Study([("2016-04-01", "2016-09-30")], {"`rural-pv` with its plans": None}),
    "winter-peak": Study(
        [("2016-01-01", "2016-03-31"), ("2016-10-01", "2016-12-30")],
        {"`winter-peak` with its plans": None},
    ),
    "rural2": Study(
        [("2016-01-01", "2016-12-31")], {"rural2, import capped at 55 kW": {"import_kw": 55}}
    ),
    # These caps are exceeded on 15 % of the tuning days.
    "measured": Study(
        [("2016-09-25", "2017-07-30")],
        {
            "Measured homes, import capped at 31 kW": {"import_kw": 31},
            "Measured homes, export capped at 32 kW": {"export_kw": 32},
        },
    ),
}


def street(names):
    """A strong transformer with all homes on its busbar, so that only the cap can bind."""
    net = pp.create_empty_network(name="street")
    medium, low = pp.create_bus(net, 20), pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, medium)
    pp.create_transformer(net, medium, low, "0.25 MVA 20/0.4 kV")
    for name in names:
        pp.create_load(net, low, 0.003, name=name)
    return net


@cache
def first_setup(study, meters):
    gc.set_threshold(100_000)  # As the command does.
    if study == "rural2":
        horizon = {"start": "2016-06-01", "timezone": "Europe/Berlin"}
        return set_up({"grid": {"source": "rural2"}, "horizon": horizon})
    if study == "measured":
        horizon = {"start": "2017-06-01", "timezone": METER_ZONE, "step_minutes": 60}
        case = {"horizon": horizon, "homes": {"all": {"meter": {"file": str(meters)}}}}
        return set_up(case, net=street(read_meter(meters, MeterFormat(timezone=METER_ZONE)).homes))
    return set_up(study, QUICKER)


def with_cap(setup, cap):
    case = Case(**dict(setup.case) | {"events": [{"kind": "substation_cap", **cap}]})
    return with_homes(replace(setup, case=case), setup.placed)


def one_day(study, date, meters):
    """For each row: the stated share, and whether the recorded day was safe."""
    results = []
    with single_threaded_blas():
        first = first_setup(study, meters)
        setup = on_day(first, pd.Timestamp.combine(date, first.case.horizon.start.time()))
        for row, cap in STUDIES[study].rows.items():
            day = study_day(with_cap(setup, cap) if cap else setup, Threads(1), whole_offers=False)
            control = Control.by_dispatch(day.setup, day.dispatch.delivered)
            (fresh,) = validate(day.setup, {"after": control}, Threads(1)).values()
            is_safe = recorded_states(day)["after"].violations.empty
            results.append((row, date, fresh.safe_share, is_safe))
    return results


def dates(study, *, tuning):
    every = [day for period in STUDIES[study].periods for day in pd.date_range(*period).date]
    return [day for day in every if day.toordinal() % 3 == int(tuning)]


def print_row(row, days):
    low, high = binomial_interval(days["safe"].sum(), len(days))
    stated = days["stated"]
    # Were the stated shares true, the recorded share would scatter so much by chance.
    chance = 1.96 * np.sqrt((stated * (1 - stated)).sum()) / len(days)
    print(
        f"| {row} | {len(days)} | {100 * stated.mean():.1f} ± {100 * chance:.1f} % "
        f"| {100 * days['safe'].mean():.1f} % ({100 * low:.0f} to {100 * high:.0f}) "
        f"| {100 * (stated.mean() - days['safe'].mean()):+.1f} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--meters", type=Path, help="the file of the measured homes")
    parser.add_argument("--tuning", action="store_true", help="take the days that are not reported")
    parser.add_argument("--every", type=int, default=1, help="take only every N-th of the days")
    parser.add_argument("--days", type=Path, help="also write each day's result to this CSV file")
    options = parser.parse_args()
    print("| Study | Days | Stated safe | Recorded safe (95 % interval) | Stated less recorded |")
    print("|---" * 5 + "|")
    tables = []
    for study in options.studies or STUDIES:
        if study == "measured" and not options.meters:
            print("| Measured homes: give --meters | | | | |")
            continue
        days = dates(study, tuning=options.tuning)[:: options.every]
        results = Parallel(n_jobs=-1)(delayed(in_worker)(study, d, options.meters) for d in days)
        rows = [row for result in results for row in result]
        tables.append(pd.DataFrame(rows, columns=["row", "date", "stated", "safe"]))
        for row, table in tables[-1].groupby("row", sort=False):
            print_row(row, table)
        if options.days:
            pd.concat(tables).to_csv(options.days, index=False)


def in_worker(*arguments):
    # Imported by name, so that a worker keeps its cache from one day to the next.
    from benchmarks.calibration import one_day

    return one_day(*arguments)


if __name__ == "__main__":
    main()
