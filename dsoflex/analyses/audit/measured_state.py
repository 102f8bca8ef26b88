"""What an audit takes from a study's results, and their feeder under the measured power."""

import numpy as np
from pydantic import ConfigDict

from dsoflex.case.schema import CaseEvent, network_events
from dsoflex.core.horizon import Horizon
from dsoflex.core.settings import Settings
from dsoflex.grid.model.events import build_timeline
from dsoflex.grid.model.limits import Limits
from dsoflex.grid.powerflow.feeder import ConnectionPoint, Feeder
from dsoflex.results.folder import Results
from dsoflex.simulation.network_state import NetworkState


class AuditedCase(Settings):
    """The part of a case that needs none of its files, which may be gone by now."""

    model_config = ConfigDict(extra="ignore")

    horizon: Horizon
    limits: Limits
    events: list[CaseEvent]


def meter_power_kw(study: Results, column: str) -> np.ndarray:
    """A column of the study's `meters` table as [home, step], in the order of its `homes`."""
    by_home = study.meters.pivot(index="home", columns="time", values=column)
    return by_home.reindex(study.homes["home"]).to_numpy(float)


def measured_state(study: Results, case: AuditedCase, measured_kw: np.ndarray) -> NetworkState:
    """The study's `after` stage, with each reading in place of what was expected at that meter.

    `measured_kw` is [home, step], positive into the home. Where it is NaN, the study's value
    stays, and so does all reactive power.
    """
    injections = study.injections.query("stage == 'after'")
    three_phase = "phase" in injections
    if not three_phase:
        injections = injections.assign(phase="abc")
    by_point = injections.pivot(index="time", columns=["bus", "phase"], values=["p_kw", "q_kvar"])
    # Each home gets a further connection point, which carries the correction to its power.
    buses_and_phases = [*by_point["p_kw"].columns, *study.homes[["bus", "phase"]].to_numpy()]
    points = [ConnectionPoint(bus, phase) for bus, phase in buses_and_phases]
    timeline = build_timeline(study.network, case.horizon, network_events(case.events))
    home_count = len(measured_kw)
    homes = set(points[len(points) - home_count :])
    feeder = Feeder(
        study.network, points, timeline, case.limits, three_phase=three_phase, homes=homes
    )
    expected_kw = meter_power_kw(study, "delivered_meter_kw").T
    # The injections leave out what an outage cuts off.
    served_kw = expected_kw * feeder.supplied[:, -home_count:]
    actual_kw = np.where(np.isnan(measured_kw.T), expected_kw, measured_kw.T)
    correction_kw = actual_kw - served_kw
    p_kw = np.hstack([by_point["p_kw"].to_numpy(), correction_kw])
    q_kvar = np.hstack([by_point["q_kvar"].to_numpy(), np.zeros(correction_kw.shape)])
    return NetworkState.solved(feeder, p_kw, q_kvar, by_pandapower=True)
