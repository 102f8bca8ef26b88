"""The operating envelopes around a day's confirmed plan."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dsoflex.dso.envelopes.allocation import Task, allocate
from dsoflex.dso.envelopes.corners import MeteredGrid
from dsoflex.dso.subnetwork import Subnetwork
from dsoflex.grid.powerflow.constraints import VIOLATION_TOLERANCE
from dsoflex.home.model.dynamics import DECIMALS
from dsoflex.simulation.strategy import MeterLimits
from dsoflex.study.coordination.day import Day
from dsoflex.study.coordination.planning import risk_budget
from dsoflex.study.inputs.sampling import PLANNING, batches
from dsoflex.study.inputs.scenarios import ScenarioModel


@dataclass(frozen=True)
class DayEnvelopes:
    """Limits [step] at each home's meter, under its name. Export counts as a positive number."""

    import_kw: dict[str, np.ndarray]
    export_kw: dict[str, np.ndarray]
    is_safe: np.ndarray
    """[step]: false where no envelope keeps the feeder within its limits."""

    def meter_limits(self) -> dict[str, MeterLimits]:
        return {name: MeterLimits(kw, self.export_kw[name]) for name, kw in self.import_kw.items()}


def day_envelopes(day: Day) -> DayEnvelopes:
    """For the day as it was planned, so without its surprise events."""
    case = day.setup.case
    model = day.setup.planning
    budget = risk_budget(model, case.method)
    is_safe = np.ones(len(case.horizon), bool)
    tasks = []
    names: list[str] = []
    for part, subnetwork in zip(model.subnetworks, day.plan.subnetworks, strict=True):
        if subnetwork.homes:
            tasks.append(_task(day, part, subnetwork, budget.scenarios if budget else 0))
            names += subnetwork.homes
        else:
            is_safe &= _is_safe(subnetwork, 0.0)
    envelopes = allocate(tasks, case.envelopes, budget if tasks else None)
    for of_part in envelopes:
        is_safe &= of_part.is_safe
    import_kw = [kw.round(DECIMALS) + 0.0 for part in envelopes for kw in part.import_kw]
    export_kw = [kw.round(DECIMALS) + 0.0 for part in envelopes for kw in part.export_kw]
    return DayEnvelopes(
        dict(zip(names, import_kw, strict=True)), dict(zip(names, export_kw, strict=True)), is_safe
    )


def _task(day: Day, model: ScenarioModel, subnetwork: Subnetwork, scenarios: int) -> Task:
    names = subnetwork.homes
    devices_kw = day.dispatch.confirmed.devices_kw
    expected = model.expected
    import_at = np.eye(len(model.feeder.points))[model.point_of_home]
    pv_kw = model.pv_rating_kw[: len(names)]
    pv_at = pv_kw / pv_kw.sum(axis=1, keepdims=True).clip(1e-12)
    grid = MeteredGrid(
        model.feeder,
        model.with_devices(expected.p_kw, devices_kw),
        expected.q_kvar,
        meter_kw=np.array([expected.by_owner_kw[name] + devices_kw[name] for name in names]),
        import_at=import_at,
        export_at=np.where(pv_at.any(axis=1, keepdims=True), pv_at, import_at),
    )

    def uncontrolled() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for batch in batches(scenarios):
            yield model.deviations_beside_homes(model.sample(PLANNING, batch))

    change_kw = np.array([day.plan.change_kw[name] for name in names])
    plan_is_safe = _is_safe(subnetwork, subnetwork.at_points(change_kw))
    return Task(grid, plan_is_safe, _ratings_kw(day, model), uncontrolled)


def _is_safe(subnetwork: Subnetwork, added_kw: np.ndarray | float) -> np.ndarray:
    violation = subnetwork.tightened_violation(added_kw)
    return violation.max(axis=1, initial=0) <= VIOLATION_TOLERANCE


def _ratings_kw(day: Day, model: ScenarioModel) -> np.ndarray:
    """Each home's peak load and devices, and then each home's PV and what it can feed back."""
    offers = [day.offers[name] for name in model.device_points]
    import_kw = {offer.home: max(offer.certified_kw.max(), 0) for offer in offers}
    export_kw = {offer.home: max(-offer.certified_kw.min(), 0) for offer in offers}
    for injection in model.injections:
        if injection.owner in import_kw:
            import_kw[injection.owner] += max(injection.range_kw.max(), 0)
            export_kw[injection.owner] += injection.rated_kw or max(-injection.range_kw.min(), 0)
    return np.array([*import_kw.values(), *export_kw.values()], float)
