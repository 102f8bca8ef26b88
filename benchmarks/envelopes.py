"""Envelopes in plain pandapower, and homes that follow them: `python -m benchmarks.envelopes`.

Every step is solved with all homes at their export limit, and at their import limit. Then the most
congested step is solved with all limits raised by 10 %, in its worst corner.
"""

import gc
import sys
from itertools import product

import numpy as np

from benchmarks.methods import header, line, percent
from dsoflex.core.threads import Threads, single_threaded_blas
from dsoflex.grid.powerflow.pandapower_check import pandapower_check
from dsoflex.simulation.strategies.day_ahead import Envelopes
from dsoflex.simulation.strategies.rules import NoControl
from dsoflex.study.coordination.control import Control
from dsoflex.study.coordination.day import study_day
from dsoflex.study.coordination.envelopes import day_envelopes
from dsoflex.study.inputs.sampling import TEST, batches
from dsoflex.study.inputs.setup import set_up
from dsoflex.study.reference.comparison import in_operation

CASES = ("rural-pv", "winter-peak", "european-lv")


def corners(model, envelopes):
    """Each home's meter power [step], for each way of putting the phases at one of their limits."""
    phase_of = {name: point.phase for name, point in model.device_points.items()}
    phases = sorted(set(phase_of.values()))
    for imports in product([True, False], repeat=len(phases)):
        yield {
            name: envelopes.import_kw[name]
            if imports[phases.index(phase)]
            else -envelopes.export_kw[name]
            for name, phase in phase_of.items()
        }


def with_meters(model, power, meters_kw, factor=1.0):
    """The kW [..., step, point] with the homes' meters at these powers."""
    added_kw = {name: factor * kw - power.by_owner_kw[name] for name, kw in meters_kw.items()}
    return model.with_devices(power.p_kw, added_kw)


def violation_by_pandapower(model, p_kw, q_kvar):
    """The worst scaled violation [step]."""
    return model.feeder.scaled_violation(pandapower_check(model.feeder, p_kw, q_kvar)).max(axis=1)


def raised(model, all_corners, step):
    """In `step`: the worst violation with the other sites as expected, and the share of fresh
    scenarios of them that break a limit, without and with the limits raised."""
    feeder = model.feeder
    steps = np.array([step])

    def worst(power, factor):
        by_corner = []
        for meters_kw in all_corners:
            p_kw = with_meters(model, power, meters_kw, factor)[..., steps, :]
            flow = feeder.solve(p_kw, power.q_kvar[..., steps, :], steps)
            by_corner.append(feeder.scaled_violation(flow, steps).max(axis=(-2, -1)))
        return np.max(by_corner, axis=0)

    samples = (model.sample(TEST, batch) for batch in batches(1000))
    broken = np.concatenate([[worst(s, 1.0) > 0, worst(s, 1.1) > 0] for s in samples], axis=1)
    return worst(model.expected, 1.1), *broken.mean(axis=1)


def main(cases):
    header(
        *("Case", "Violated steps at the limits", "Steps without a safe envelope"),
        *("Raised by 10 %: violated as expected", "Scenarios violated", "and when raised"),
        *("Followed: safe scenarios", "Curtailed or shed, kWh", "Without control, kWh"),
        "Drawn beyond, kWh",
    )
    for case in cases:
        day = study_day(set_up(case), Threads(1), whole_offers=False)
        model = day.setup.planning
        envelopes = day_envelopes(day)
        all_corners = list(corners(model, envelopes))
        violated = 0
        for meters_kw in (all_corners[0], all_corners[-1]):
            p_kw = with_meters(model, model.expected, meters_kw)
            violated += (violation_by_pandapower(model, p_kw, model.expected.q_kvar) > 0).sum()
        step = np.argmax(day.plan.subnetworks[0].expected_violation(0.0).max(axis=1))
        as_expected, share, raised_share = raised(model, all_corners, step)
        controls = {
            kind.key: Control.by_strategy(day, kind(), envelopes) for kind in (NoControl, Envelopes)
        }
        none, followed = in_operation(day.setup, controls, Threads(1)).values()
        line(
            *(case, violated, (~envelopes.is_safe).sum(), "yes" if as_expected > 0 else "no"),
            *map(percent, (share, raised_share, followed["safe_scenario_share"])),
            *(
                f"{w['mean_curtailment_kwh'] + w['mean_shedding_kwh']:.1f}"
                for w in (followed, none)
            ),
            f"{followed['mean_beyond_envelope_kwh']:.1f}",
        )


if __name__ == "__main__":
    gc.set_threshold(100_000)  # As the command does.
    with single_threaded_blas():
        main(sys.argv[1:] or CASES)
