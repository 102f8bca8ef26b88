"""The all-knowing planner: the same OPF and margins, with every device known.

It is a relaxation, so no real plan does better: switched devices run at any power, and a
`pv_first` battery follows a schedule. It may not discharge a battery in a step in which PV would
be curtailed without control. That only burns PV in the battery's losses, which is curtailment by
another name.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dsoflex.dso.opf import Fixed, Opf, Solution
from dsoflex.dso.zone import Zone
from dsoflex.home.exact import fill_block
from dsoflex.home.goal import Goal
from dsoflex.home.household import Home
from dsoflex.home.programme import Programme, add_store, total_power
from dsoflex.home.stepping import TOLERANCE
from dsoflex.modelling import Solver, linear, pyo


class AllKnowing:
    """The homes' part of the OPF. A home that is not in `homes` cannot move."""

    def __init__(self, zone: Zone, homes: Mapping[str, Home], may_discharge: np.ndarray) -> None:
        self._model = model = pyo.ConcreteModel()
        self._shape = (len(zone.homes), len(may_discharge))
        self._known = [h for h, name in enumerate(zone.homes) if name in homes]
        model.homes = pyo.Block(self._known)
        self._above, self._below = [], []
        for h in self._known:
            programme, above, below = _relaxed(homes[zone.homes[h]], may_discharge)
            values = fill_block(model.homes[h], programme)
            self._above.append([values[column] for column in above])
            self._below.append([values[column] for column in below])
        moves = [value for values in (*self._above, *self._below) for value in values]
        half_hours = np.full(len(moves), zone.feeder.horizon.hours / 2)
        model.shifted_kwh = pyo.Expression(expr=linear(half_hours, moves))
        self._solver = Solver(model)

    def model(self) -> tuple[Any, Solver]:
        return self._model, self._solver

    def effect(self, step: int, per_kw: np.ndarray) -> Any:
        moves = [values[step] for values in (*self._above, *self._below)]
        return linear(np.r_[per_kw[self._known], -per_kw[self._known]], moves)

    def change_kw(self) -> np.ndarray:
        change_kw = np.zeros(self._shape)
        for h, above, below in zip(self._known, self._above, self._below, strict=True):
            change_kw[h] = [(a.value or 0) - (b.value or 0) for a, b in zip(above, below, strict=True)]
        return change_kw

    def widen(self, prices: np.ndarray) -> bool:
        return False


def yardstick(zone: Zone, homes: Mapping[str, Home], *, burning: bool = False) -> Solution:
    """`burning` lifts the rule against discharging while PV is curtailed."""
    opf = Opf(zone)
    uncontrolled = opf.solve(Fixed(np.zeros((len(zone.homes), len(zone.p_kw)))))
    if not uncontrolled.needs_relief:
        return uncontrolled
    curtailing = (uncontrolled.relief_kw > 0).any(axis=(0, 2))
    return opf.solve(AllKnowing(zone, homes, ~curtailing | burning))


def _relaxed(home: Home, may_discharge: np.ndarray) -> tuple[Programme, np.ndarray, np.ndarray]:
    """The home's programme, and the columns of its change above and below the default."""
    programme, columns = Programme(), []
    default_kw = home.realised_kw(home.default).mean(axis=0)
    for store, own_kw in zip(home.stores, home.default, strict=True):
        steps = store.steps
        if store.takes_surplus:
            own_kw = default_kw - home.default[:-1].sum(axis=0)
        # Whatever the default discharges stays allowed, so that doing nothing is always feasible.
        floor_kw = np.where(may_discharge, steps["min_kw"], own_kw.clip(max=0))
        loose = store.changed(min_kw=floor_kw, low=steps["low"] - TOLERANCE)
        columns.append(at := add_store(programme, loose, exact=False))
        if store.reversible:
            both_ways = [(1 / steps["max_kw"], at.up), (-1 / steps["min_kw"], at.down)]
            programme.rows(both_ways, upper=1)
    above, below = Goal.nearest(default_kw).add_change(programme, total_power(columns))
    return programme, above, below
