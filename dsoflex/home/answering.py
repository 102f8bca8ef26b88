"""The fast answer: solve the relaxation, round the switched devices, solve for the rest."""

from collections.abc import Sequence

import numpy as np

from dsoflex.home.device import Store
from dsoflex.home.goal import Goal
from dsoflex.home.household import Home, trajectory
from dsoflex.home.programme import Programme, add_store, schedule_in, total_power

# A relaxed battery could charge and discharge at once to waste energy. This price on
# discharging is above what the waste saves, and below the price of a change.
_DISCHARGE_COST = 0.4


def fast_answer(home: Home, goal: Goal) -> np.ndarray:
    """A feasible schedule that is good for the goal, and never worse than the default."""
    found = [home.default]
    relaxed = _relaxed_best(home.plain_stores(home.default), goal, smoothing=False)
    if relaxed is not None:
        found.append(home.repair(relaxed[None])[0])
        if home.takes_surplus or any(store.switched for store in home.stores):
            rounded = found[-1].copy()
            rounded[-1] = relaxed[-1] if home.takes_surplus else rounded[-1]
            stores = [
                _as_switched(store, power_kw)
                for store, power_kw in zip(home.plain_stores(rounded), rounded, strict=True)
            ]
            if (again := _relaxed_best(stores, goal, smoothing=True)) is not None:
                found.append(home.repair(again[None])[0])
    schedules = np.array(found)
    costs = np.where(home.feasible(schedules), goal.cost(trajectory(schedules)), np.inf)
    return schedules[np.argmin(costs)]


def _as_switched(store: Store, power_kw: np.ndarray) -> Store:
    """The store, on in the steps in which this power is."""
    if not store.switched:
        return store
    on = power_kw > 0
    return store.changed(min_kw=on * store.steps["on_kw"], max_kw=on * store.steps["max_kw"])


def _relaxed_best(stores: Sequence[Store], goal: Goal, *, smoothing: bool) -> np.ndarray | None:
    programme = Programme()
    columns = [add_store(programme, store, exact=False) for store in stores]
    # Where the band has a floor, discharge no further than to reach it.
    forced_kw = sum(store.steps["min_kw"].clip(0) for store in stores) if smoothing else 0
    for store, at in zip(stores, columns, strict=True):
        if store.reversible:
            programme.cost[at.down] = _DISCHARGE_COST
            useful_kw = np.maximum(forced_kw - goal.lower_kw, programme.lower[at.down])
            programme.upper[at.down] = np.minimum(programme.upper[at.down], useful_kw)
    goal.add_to(programme, total_power(columns))
    solution = programme.solve_relaxed()
    return None if solution is None else schedule_in(solution, columns)
