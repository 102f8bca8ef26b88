"""The independent check of a plan: every step solved by pandapower itself.

On a small net, pandapower spends far longer on reading and filling tables than on the flow. So one
`runpp` solves many steps there, each on an unconnected copy of the net.
"""

import copy
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.toolbox import element_bus_tuples

from dsoflex.grid.model.switches import is_rated
from dsoflex.grid.powerflow.admittance import (
    changes_applied,
    solved_nodes,
    solved_power_kva,
    solved_switch_ka,
)
from dsoflex.grid.powerflow.constraints import PHASES
from dsoflex.grid.powerflow.feeder import Feeder, Flow

# Below this many buses times steps, compiling pandapower's numba code takes longer than it saves.
_BUS_STEPS_WORTH_COMPILING = 50_000
# Steps are solved together in a net of at most this many buses, if at least this many fit in.
_MOST_BUSES_TOGETHER = 5_000
_FEWEST_STEPS_TOGETHER = 8
_REUSE_MATRICES = {"recycle": {"bus_pq": True, "trafo": False, "gen": False}}
# At any node and phase. pandapower's true solutions miss by a fraction of this.
_MAX_MISMATCH_KVA = 0.01
_TABLE_OF_SWITCH_TYPE = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


def pandapower_check(
    feeder: Feeder, p_kw: np.ndarray, q_kvar: np.ndarray, taps: np.ndarray | None = None
) -> Flow:
    """The values of the feeder's constraints, from `runpp` or `runpp_3ph`.

    `p_kw` and `q_kvar` are [step, point] and positive when consumed. pandapower runs no control
    here, so `q_kvar` must include Q(U), and a feeder with regulators needs `Flow.taps`. A result
    counts only if its powers balance.

    Balanced steps of a small net are solved together, each on its own copy of the net. If one of
    them has no solution, they are solved one by one, like all other steps.
    """
    if taps is not None:
        feeder = copy.copy(feeder)
        trafos = [regulator.trafo for regulator in feeder.regulators]
        feeder.timeline = feeder.timeline.with_taps(trafos, taps)
    q_kvar = np.broadcast_to(q_kvar, feeder.supplied.shape)
    served_kva = np.where(feeder.supplied, p_kw + 1j * q_kvar, 0)
    net = copy.deepcopy(feeder.net)
    if feeder.three_phase:
        _prepare_for_three_phases(net)
    loads = _Loads(net, feeder)
    lookups = _result_lookups(net, feeder)
    values = np.full(feeder.limit.shape, np.nan)
    solved = np.zeros(len(values), bool)

    def read(solved_net: pp.pandapowerNet, steps: np.ndarray) -> None:
        solved[steps] = True
        for lookup in lookups:
            values[np.ix_(steps, lookup.constraints)] = lookup.read(solved_net, len(steps))

    for state, steps in _groups_of_steps(feeder):
        with changes_applied(net, feeder.timeline.states[state]):
            copies = side_by_side(net, len(steps))
        loads.set_power(copies, served_kva[steps])
        if _try_solver(pp.runpp, copies, {"numba": False}) and loads.are_balanced(copies):
            read(copies, steps)
    for step in _solve_one_by_one(net, feeder, loads, served_kva, np.flatnonzero(~solved)):
        read(net, np.array([step]))
    converged = solved & (np.isfinite(values) | ~feeder.energised).all(axis=1)
    values[~(feeder.energised & converged[:, None])] = np.nan
    return Flow(values, converged, q_kvar, taps)


def _groups_of_steps(feeder: Feeder) -> Iterator[tuple[int, np.ndarray]]:
    """The steps that are worth solving together, with the network state that they share."""
    if feeder.three_phase:
        return
    most_steps = max(1, _MOST_BUSES_TOGETHER // len(feeder.net.bus))
    for state in range(len(feeder.timeline.states)):
        steps = np.flatnonzero(feeder.timeline.state_of_step == state)
        for first in range(0, len(steps), most_steps):
            group = steps[first : first + most_steps]
            if len(group) >= _FEWEST_STEPS_TOGETHER:
                yield state, group


def _solve_one_by_one(
    net: pp.pandapowerNet, feeder: Feeder, loads: "_Loads", kva: np.ndarray, steps: np.ndarray
) -> Iterator[int]:
    """Yields each of `steps` that has a solution for `kva[step, point]`, while `net` holds it.

    A balanced step reuses pandapower's matrices from the one before, unless an event or a
    divergence came between: pandapower would ignore the first and carry on the second.
    """
    options = {"numba": len(net.bus) * len(steps) >= _BUS_STEPS_WORTH_COMPILING}
    solver = pp.runpp_3ph if feeder.three_phase else pp.runpp
    last_solved_state = None
    for step in steps:
        state = feeder.timeline.state_of_step[step]
        can_reuse = not feeder.three_phase and state == last_solved_state
        last_solved_state = None
        loads.set_power(net, kva[step, None])
        with changes_applied(net, feeder.timeline.states[state]):
            solved = can_reuse and _try_solver(solver, net, options | _REUSE_MATRICES)
            if not solved:
                solved = _try_solver(solver, net, options)
            if not (solved and loads.are_balanced(net)):
                continue
            if feeder.three_phase:
                _complete_ext_grid_power(net)
                _add_switch_results(net)
        last_solved_state = state
        yield step


def network_changes(feeder: Feeder) -> pd.DataFrame:
    """The cells that events change at each `time`: `net[table].at[index, column] = value`."""
    timeline = feeder.timeline
    rows = [
        (time, *cell, value)
        for time, state in zip(feeder.horizon.index, timeline.state_of_step, strict=True)
        for cell, value in timeline.states[state].items()
    ]
    changes = pd.DataFrame(
        rows, columns=["time", "table", "index", "column", "value"], dtype=object
    )
    return changes.astype({"time": feeder.horizon.index.dtype, "index": int})


class _Loads:
    """One constant-power load per bus with connection points; wye-connected in three phases."""

    def __init__(self, net: pp.pandapowerNet, feeder: Feeder) -> None:
        points = feeder.points
        buses, self._load_of_point = np.unique([point.bus for point in points], return_inverse=True)
        self._table = "asymmetric_load" if feeder.three_phase else "load"
        net[self._table] = net[self._table].iloc[:0].copy()
        # Each point's share of a pair of columns, by their infix: `p_a_mw` has "_a", `p_mw` none.
        self._shares: dict[str, np.ndarray] = {}
        if feeder.three_phase:
            for phase in PHASES:
                shares = [1 / len(point.phase) if phase in point.phase else 0.0 for point in points]
                self._shares[f"_{phase}"] = np.array(shares)
            for bus in buses:
                pp.create_asymmetric_load(net, bus, type="wye")
        else:
            self._shares[""] = np.ones(len(points))
            if len(buses):
                pp.create_loads(net, buses, p_mw=0.0)

    def set_power(self, net: pp.pandapowerNet, kva: np.ndarray) -> None:
        """Sums the complex power `kva[copy, point]` into the loads of `net`, or of its copies."""
        loads = net[self._table]
        for infix, share in self._shares.items():
            for column, power in ((f"p{infix}_mw", kva.real), (f"q{infix}_mvar", kva.imag)):
                by_copy = [np.bincount(self._load_of_point, share * row) for row in power]
                loads[column] = np.concatenate(by_copy) / 1000

    def are_balanced(self, net: pp.pandapowerNet) -> bool:
        """Whether the voltages last solved for deliver each node's power, on every phase.

        `runpp_3ph` tests only the size of the positive-sequence power. Beyond a voltage collapse
        it can report success with any voltages, or with NaN.
        """
        loads = net[self._table]
        with np.errstate(all="ignore"):
            nodes, delivered_kva = solved_power_kva(net, three_phase=len(self._shares) > 1)
        node_of_load = solved_nodes(net, loads["bus"].to_numpy(int))
        position_of_load = pd.Index(nodes).get_indexer(node_of_load)
        is_checked = position_of_load >= 0
        for phase_kva, infix in zip(delivered_kva, self._shares, strict=True):
            load_mva = loads[f"p{infix}_mw"].to_numpy() + 1j * loads[f"q{infix}_mvar"].to_numpy()
            np.subtract.at(phase_kva, position_of_load[is_checked], 1000 * load_mva[is_checked])
        return bool((np.abs(delivered_kva) <= _MAX_MISMATCH_KVA).all())


def _prepare_for_three_phases(net: pp.pandapowerNet) -> None:
    # runpp_3ph lists the results of the external grids in service first.
    energised = net.ext_grid["in_service"] & net.ext_grid["bus"].map(net.bus["in_service"])
    net.ext_grid = pd.concat([net.ext_grid[energised], net.ext_grid[~energised]])
    # It fails if an event leaves nothing but their buses, so one gets an idle neighbour.
    slack_bus = net.ext_grid["bus"].iloc[0]
    idle_bus = pp.create_bus(net, net.bus.at[slack_bus, "vn_kv"])
    pp.create_switch(net, slack_bus, idle_bus, "b", z_ohm=1)


def _try_solver(
    solver: Callable[..., None], net: pp.pandapowerNet, options: dict[str, Any]
) -> bool:
    """Runs the power flow, and returns whether it converged."""
    # On the way to a divergence, NumPy and SciPy warn of overflows and singular matrices.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            solver(net, **options)
        except pp.LoadflowNotConverged:
            return False
    return True


def _complete_ext_grid_power(net: pp.pandapowerNet) -> None:
    """Unlike runpp, runpp_3ph omits loads at an external grid's node, and shares nothing there."""
    source_nodes = solved_nodes(net, net.ext_grid["bus"].to_numpy(int))
    load_nodes = solved_nodes(net, net.asymmetric_load["bus"].to_numpy(int))
    load_is_at_source = source_nodes[:, None] == load_nodes
    in_service_nodes = source_nodes[net.ext_grid["in_service"]]
    sources_on_node = (source_nodes[:, None] == in_service_nodes).sum(axis=1).clip(1)
    for phase in PHASES:
        column = f"p_{phase}_mw"
        omitted_mw = load_is_at_source @ net.asymmetric_load[column].to_numpy()
        net.res_ext_grid_3ph[column] = (net.res_ext_grid_3ph[column] + omitted_mw) / sources_on_node


def _add_switch_results(net: pp.pandapowerNet) -> None:
    """runpp_3ph has no counterpart of `res_switch`."""
    if is_rated(net.switch).any():
        rated_ka = net.switch["in_ka"].where(is_rated(net.switch)).to_numpy(float)
        loading_percent = 100 * solved_switch_ka(net) / rated_ka[:, None]
        columns = [f"loading_{phase}_percent" for phase in PHASES]
        net["res_switch_3ph"] = pd.DataFrame(loading_percent, net.switch.index, columns)


class _ResultLookup(NamedTuple):
    """Where pandapower's results hold the values of a group of constraints."""

    constraints: np.ndarray
    table: str
    rows: np.ndarray
    columns: list[str]
    """These are summed."""
    factor: int
    """From pandapower's unit and sign to the constraint's."""

    def read(self, net: pp.pandapowerNet, copies: int) -> np.ndarray:
        """[copy, constraint]"""
        results = net[self.table]
        total = np.sum([results[column].to_numpy() for column in self.columns], axis=0)
        return self.factor * total.reshape(copies, -1)[:, self.rows]


def _result_lookups(net: pp.pandapowerNet, feeder: Feeder) -> list[_ResultLookup]:
    lookups = []
    indices = feeder.constraints["index"].to_numpy()
    groups = feeder.constraints.groupby(["element", "kind", "phase"]).indices
    for (element, kind, phase), constraints in groups.items():
        lookup = _ResultLookup(
            constraints=constraints,
            table=f"res_{element}_3ph" if feeder.three_phase else f"res_{element}",
            rows=net[element].index.get_indexer(indices[constraints]),
            columns=_result_columns(element, kind, phase, three_phase=feeder.three_phase),
            factor={"import": 1000, "export": -1000}.get(kind, 1),
        )
        lookups.append(lookup)
    return lookups


def _result_columns(element: str, kind: str, phase: str, *, three_phase: bool) -> list[str]:
    if kind == "unbalance":
        return ["unbalance_percent"]
    if kind in ("import", "export"):
        side = "_hv" if element == "trafo" else ""
        if three_phase:
            return [f"p_{each_phase}{side}_mw" for each_phase in PHASES]
        return [f"p{side}_mw"]
    infix = f"_{phase}" if phase else ""
    if kind == "overload":
        return [f"loading{infix}_percent"]
    return [f"vm{infix}_pu"]


def side_by_side(net: pp.pandapowerNet, count: int) -> pp.pandapowerNet:
    """`count` copies of `net`, each with its own external grids. `net` is left unchanged.

    Each table, and so each result table, holds the rows of the first copy in their old order, then
    those of the next. They are numbered from 0.
    """
    bus_columns: dict[str, list[str]] = defaultdict(list, bus=[])
    for table, column in element_bus_tuples():
        if len(net[table]):
            bus_columns[table].append(column)

    def renumbered(table: str, indices: np.ndarray) -> np.ndarray:
        """[copy, index] what `indices` of `table` become."""
        return net[table].index.get_indexer(indices) + len(net[table]) * np.arange(count)[:, None]

    copies = copy.deepcopy(net)
    for table, columns in bus_columns.items():
        rows = np.tile(np.arange(len(net[table])), count)
        copies[table] = net[table].take(rows).reset_index(drop=True)
        for column in columns:
            copies[table][column] = renumbered("bus", net[table][column].to_numpy()).ravel()
    switched = np.zeros((count, len(net.switch)), int)
    for switch_type, table in _TABLE_OF_SWITCH_TYPE.items():
        of_type = (net.switch["et"] == switch_type).to_numpy()
        switched[:, of_type] = renumbered(table, net.switch["element"].to_numpy()[of_type])
    copies.switch["element"] = switched.ravel()
    return copies
