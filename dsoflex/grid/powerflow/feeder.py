"""A network over the steps of a study: power flows, scaled violations and sensitivities.

Power is in kW and kvar, and positive when consumed.
"""

import copy
from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandapower as pp

from dsoflex.grid.model.events import Cell, Changes, Timeline
from dsoflex.grid.model.inverter import Inverter
from dsoflex.grid.model.limits import Limits
from dsoflex.grid.model.regulators import regulators_of
from dsoflex.grid.powerflow.admittance import (
    Admittances,
    admittances,
    changes_applied,
    light_copy,
    private_copy,
)
from dsoflex.grid.powerflow.circuit import (
    ConnectionPoint,
    Droop,
    finite_differences,
    renumbered,
)
from dsoflex.grid.powerflow.constraints import (
    PHASES,
    limit_table,
    list_constraints,
    scale_violations,
)
from dsoflex.grid.powerflow.kernel import Batch, Circuit, solve_flows
from dsoflex.grid.powerflow.screening import non_redundant_constraints
from dsoflex.grid.powerflow.tap_control import (
    ControlLoop,
    dead_band_violation,
    factorised_taps,
    solve_regulated,
)
from dsoflex.grid.powerflow.topology import NO_ISLAND, Topology, build_topology, subnetwork_labels

__all__ = ["ConnectionPoint", "Feeder", "Flow"]

# Large inputs are converted and solved in chunks of about this many powers, to bound the memory.
_CHUNK_VALUES = 2**18
# So many flows are solved ahead, in the hope that no tap moves among them.
_FLOWS_AHEAD = 128


class Flow(NamedTuple):
    """Solved power flows. The leading axes are those of the power that was solved for."""

    values: np.ndarray
    """[..., step, constraint], each in the unit of its kind: pu, % or kW.

    NaN in a flow that did not converge, and on a de-energised element.
    """
    converged: np.ndarray
    """bool[..., step]."""
    q_kvar: np.ndarray
    """[..., step, point], including Q(U). It may be a read-only view of the input."""
    taps: np.ndarray | None = None
    """[..., step, regulator]: where the regulated transformers' taps rest, if there are any."""


class Feeder:
    """Solves many AC power flows at once, and measures them against the operating limits.

    A feeder never changes, so threads may share it.

    Args:
        net: A pandapower net without loads or generators in service. It is copied.
        points: Where power enters or leaves. Their order is the `point` axis of all arrays.
        timeline: The steps of the study, with the network state and the caps of each.
        limits: The limits on voltage, loading and unbalance.
        three_phase: Whether to solve each phase, in symmetrical components.
        inverters: (position of the point, rated kW, settings). Only those under Q(U) matter here.
        homes: The points behind which devices may cancel all power, and that need supply even so.

    Attributes:
        constraints: A row for each constraint; `list_constraints` describes the columns.
        limit: float[step, constraint], infinite where the constraint does not apply.
        energised: bool[step, constraint], False where its element is cut off.
        supplied: bool[step, point], False where the point's power is not served.
        regulators: The net's regulated transformers.
    """

    def __init__(
        self,
        net: pp.pandapowerNet,
        points: Sequence[ConnectionPoint],
        timeline: Timeline,
        limits: Limits,
        *,
        three_phase: bool = False,
        inverters: Sequence[tuple[int, float, Inverter]] = (),
        homes: Collection[ConnectionPoint] = (),
    ) -> None:
        self.net = private_copy(net)
        self.points = [ConnectionPoint(int(bus), phase) for bus, phase in points]
        self.has_home = np.array([point in homes for point in self.points], bool)
        self.three_phase = three_phase
        self._limits = limits
        self._validate_points()
        self._droops = [
            Droop(int(point), [(vm_pu, share * rated_kw) for vm_pu, share in inverter.curve])
            for point, rated_kw, inverter in inverters
            if inverter.mode == "q_u"
        ]
        self._factorise(timeline)
        self._lay_on_steps(timeline)

    def with_timeline(self, timeline: Timeline) -> "Feeder":
        """The same feeder over other steps. It is factorised again only if its states differ."""
        feeder = copy.copy(self)
        same_caps = list(timeline.caps_kw) == list(self.timeline.caps_kw)
        if not (same_caps and timeline.states == self.timeline.states):
            feeder._factorise(timeline)
        feeder._lay_on_steps(timeline)
        return feeder

    def on_net(self, net: pp.pandapowerNet, timeline: Timeline) -> "Feeder":
        """The same points and limits on another net, which must not be changed afterwards."""
        feeder = copy.copy(self)
        feeder.net = private_copy(net, light=True)
        feeder._factorise(timeline)
        feeder._lay_on_steps(timeline)
        return feeder

    def _factorise(self, timeline: Timeline) -> None:
        models = [self._admittances(changes) for changes in timeline.states]
        self.constraints = list_constraints(self.net, models, list(timeline.caps_kw))
        self._violation_factor = (self.constraints["sign"] / self.constraints["scale"]).to_numpy()
        self._topologies = [self._build_topology(model) for model in models]
        self.regulators = regulators_of(self.net)
        self._part_of: tuple[Feeder, np.ndarray, np.ndarray] | None = None
        self._find_control_loops(timeline)

    def _find_control_loops(self, timeline: Timeline) -> None:
        """Those of each network state, by island. Their circuits are made when first needed."""
        self._tapped_circuits: dict[tuple[int, int, tuple[float, ...]], Circuit] = {}
        self._loops: list[dict[int, list[ControlLoop]]] = [{} for _ in timeline.states]
        for number, regulator in enumerate(self.regulators):
            trafo = self.net.trafo.loc[regulator.trafo].copy()
            stated_tap = trafo["tap_pos"]
            is_voltage = self.constraints["kind"] == "overvoltage"
            busbar = np.flatnonzero(is_voltage & (self.constraints["index"] == trafo["lv_bus"]))
            for state, changes in enumerate(timeline.states if len(busbar) else []):
                trafo["tap_pos"] = changes.get(
                    Cell("trafo", regulator.trafo, "tap_pos"), stated_tap
                )
                island = self._topologies[state].island_of_constraint[busbar[0]]
                loop = ControlLoop.of(regulator, number, trafo, busbar)
                self._loops[state].setdefault(island, []).append(loop)

    def _circuit_at(self, state: int, island: int, taps: tuple[float, ...]) -> Circuit:
        """The island with its control loops at these taps."""
        key = (state, island, taps)
        if key in self._tapped_circuits:
            return self._tapped_circuits[key]
        if self._part_of:
            whole, points, constraints = self._part_of
            circuit = renumbered(whole._circuit_at(*key), points, constraints)
        else:
            pairs = zip(self._loops[state][island], taps, strict=True)
            tapped = {Cell("trafo", loop.regulator.trafo, "tap_pos"): tap for loop, tap in pairs}
            model = self._admittances(self.timeline.states[state] | tapped)
            circuit = self._build_topology(model, [island]).circuits[island]
        return self._tapped_circuits.setdefault(key, circuit)

    def _lay_on_steps(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self.horizon = timeline.horizon
        by_step = [self._topologies[state] for state in timeline.state_of_step]
        self.supplied = np.array([topology.island_of_point for topology in by_step]) != NO_ISLAND
        self.energised = (
            np.array([topology.island_of_constraint for topology in by_step]) != NO_ISLAND
        )
        self.limit = limit_table(self.constraints, self._limits, timeline, self.energised)
        cells = [Cell("trafo", regulator.trafo, "tap_pos") for regulator in self.regulators]
        by_state = [[changes.get(cell, np.inf) for cell in cells] for changes in timeline.states]
        scripted = np.array(by_state, float)[timeline.state_of_step]
        self._tap_is_reset = scripted != np.vstack([scripted[:1], scripted[:-1]])

    def with_metered_sources(self) -> "Feeder":
        """The same feeder, whose flows also give the kW that each external grid supplies."""
        no_cap_kw = np.full(len(self.limit), np.inf)
        caps_kw = {
            Cell("ext_grid", int(row), "import"): no_cap_kw for row in self.net.ext_grid.index
        }
        return self.with_timeline(self.timeline._replace(caps_kw=caps_kw | self.timeline.caps_kw))

    def _validate_points(self) -> None:
        for point in self.points:
            if point.bus not in self.net.bus.index:
                raise ValueError(f"{point} is on no bus of the net")
            if self.three_phase and point.phase not in (*PHASES, PHASES):
                raise ValueError(f"{point} must be on phase a, b, c or abc")

    def _admittances(self, changes: Changes) -> Admittances:
        scratch_net = light_copy(self.net)
        with changes_applied(scratch_net, changes):
            return admittances(scratch_net, three_phase=self.three_phase)

    def _build_topology(self, model: Admittances, only: Collection[int] = ()) -> Topology:
        return build_topology(model, self.points, self._droops, self.constraints, only)

    def solve(
        self,
        p_kw: np.ndarray,
        q_kvar: np.ndarray | float,
        steps: np.ndarray | None = None,
        taps: np.ndarray | float | None = None,
    ) -> Flow:
        """Solves an AC power flow for each row of powers on its own, by implicit Z-bus iteration.

        Args:
            p_kw: [..., step, point], positive when consumed. Leading axes, such as scenarios,
                are solved independently.
            q_kvar: Positive when absorbed, without the part from Q(U). It may broadcast.
            steps: The steps of the horizon that the `step` axis holds. Left out: all.
            taps: Where the regulators start, [..., step, regulator]; it may broadcast. Left out
                or NaN, at the stated tap; ±inf, at the highest or the lowest.

        A flow without a solution raises nothing; see `Flow.converged`.
        """
        states = self.timeline.state_of_step
        if steps is not None:
            states = states[steps]
        p_kw, q_kvar = np.broadcast_arrays(p_kw, q_kvar)
        shape = p_kw.shape
        if shape[-2:] != (len(states), len(self.points)):
            raise ValueError(
                f"power has shape {shape}, not [..., {len(states)}, {len(self.points)}]"
            )
        flat_shape = (int(np.prod(shape[:-2])), *shape[-2:])
        taps_shape = (*shape[:-1], len(self.regulators))
        taps = np.full(taps_shape, np.nan if taps is None else taps, float)
        flow = self._solve_scenarios(
            p_kw.reshape(flat_shape),
            q_kvar.reshape(flat_shape),
            states,
            taps.reshape(*flat_shape[:-1], len(self.regulators)),
        )
        return Flow(
            values=flow.values.reshape(*shape[:-1], len(self.constraints)),
            converged=flow.converged.reshape(shape[:-1]),
            q_kvar=flow.q_kvar.reshape(shape) if self._droops else np.broadcast_to(q_kvar, shape),
            taps=None if flow.taps is None else flow.taps.reshape(taps_shape),
        )

    def solve_in_sequence(
        self, p_kw: np.ndarray, q_kvar: np.ndarray | float, taps: np.ndarray | None = None
    ) -> Flow:
        """Like `solve` over the whole horizon, but a regulator starts each step where it last was.

        `taps` [..., regulator] are those before the first step. Left out, they are the stated ones.
        """
        # A stepless regulator ends at its set point, wherever it starts.
        if all(regulator.vm_set_pu is not None for regulator in self.regulators):
            return self.solve(p_kw, q_kvar)
        p_kw, q_kvar = np.broadcast_arrays(p_kw, q_kvar)
        step_axis = p_kw.ndim - 2
        step_count = len(self.limit)
        least_ahead = max(_FLOWS_AHEAD // int(np.prod(p_kw.shape[:-2])), 1)
        ahead = least_ahead
        parts = []
        first = 0
        while first < step_count:
            steps = np.arange(first, min(first + ahead, step_count))
            start = self.taps_before(first, taps)
            flow = self.solve(p_kw[..., steps, :], q_kvar[..., steps, :], steps, start)
            assert flow.taps is not None
            # The flows hold up to the first step after which any tap would start elsewhere.
            has_moved = (flow.taps != start).any(axis=(*range(step_axis), -1))
            has_moved[:-1] |= self._tap_is_reset[steps[1:]].any(axis=1)
            count = int(has_moved.argmax()) + 1 if has_moved.any() else len(steps)
            parts.append([np.take(np.asarray(of), range(count), step_axis) for of in flow])
            taps = flow.taps[..., count - 1, :]
            first += count
            ahead = max(2 * count, least_ahead)
        return Flow(*(np.concatenate(arrays, step_axis) for arrays in zip(*parts, strict=True)))

    def taps_before(self, step: int, last_taps: np.ndarray | None) -> np.ndarray:
        """The `taps` for `solve` at `step`, if the one before left `last_taps[..., regulator]`.

        They stay, unless a `tap` event starts or ends.
        """
        kept = np.where(
            self._tap_is_reset[step], np.nan, np.nan if last_taps is None else last_taps
        )
        return kept[..., None, :]

    def scenario_chunks(self, scenarios: int) -> list[slice]:
        """Groups of scenarios whose flows fit the processor's cache, to solve and read in turn."""
        size = max(1, _CHUNK_VALUES // max(1, self.limit.size))
        return [slice(first, first + size) for first in range(0, scenarios, size)]

    def _solve_scenarios(
        self, p_kw: np.ndarray, q_kvar: np.ndarray, states: np.ndarray, taps: np.ndarray
    ) -> Flow:
        """The flows for powers [scenario, step, point], in chunks. It moves `taps` in place."""
        scenario_count, step_count, point_count = p_kw.shape
        values = np.empty((scenario_count, step_count, len(self.constraints)))
        converged = np.empty((scenario_count, step_count), bool)
        solved_kvar = np.empty(p_kw.shape) if self._droops else q_kvar
        chunk_size = max(1, _CHUNK_VALUES // max(1, step_count * point_count))
        for first in range(0, scenario_count, chunk_size):
            chunk = slice(first, first + chunk_size)
            # Copies, because the kernel takes contiguous float64 and writes to the reactive power.
            chunk_kw = np.array(p_kw[chunk], float, order="C")
            chunk_kvar = np.array(q_kvar[chunk], float, order="C")
            flow_count = len(chunk_kw) * step_count
            batch = Batch(
                p_kw=chunk_kw.reshape(flow_count, point_count),
                q_kvar=chunk_kvar.reshape(flow_count, point_count),
                values=values[chunk].reshape(flow_count, values.shape[-1]),
                converged=converged[chunk].reshape(flow_count),
            )
            self._solve_batch(batch, states, taps[chunk].reshape(flow_count, len(self.regulators)))
            if self._droops:
                solved_kvar[chunk] = chunk_kvar
        return Flow(values, converged, solved_kvar, taps if self.regulators else None)

    def _solve_batch(self, batch: Batch, states: np.ndarray, taps: np.ndarray) -> None:
        """Solves `batch` and moves `taps[flow, regulator]`, both in place.

        The flows run through the network `states` again and again.
        """
        batch.converged[:] = np.isfinite(batch.p_kw.sum(axis=1) + batch.q_kvar.sum(axis=1))
        state_of_flow = np.resize(states, len(batch.converged))
        for state in np.unique(states):
            topology = self._topologies[state]
            flows = np.flatnonzero(state_of_flow == state)
            for island, circuit in topology.circuits.items():
                if loops := self._loops[state].get(island):
                    circuit_at = partial(self._circuit_at, state, island)
                    own = np.ix_(flows, np.array([loop.number for loop in loops]))
                    taps[own] = solve_regulated(circuit_at, loops, batch, flows, taps[own])
                else:
                    solve_flows(circuit, batch, flows)
            batch.values[np.ix_(flows, topology.island_of_constraint == NO_ISLAND)] = np.nan
        batch.values[~batch.converged] = np.nan
        if not np.isfinite(taps).all():
            # A regulator that has had no busbar to hold so far is still at its stated tap.
            stated = [self.net.trafo.at[of.trafo, "tap_pos"] for of in self.regulators]
            taps[:] = np.where(np.isfinite(taps), taps, stated)

    def scaled_violation(self, flow: Flow, steps: np.ndarray | None = None) -> np.ndarray:
        """±(value − limit) / scale, as [..., step, constraint]; positive is a violation.

        The module `constraints` gives the scales. `steps` are those that `flow` was solved for.
        It is −inf where a constraint does not apply, and +inf throughout a flow that did not
        converge.
        """
        limit = self.limit if steps is None else self.limit[steps]
        shape = (int(np.prod(flow.converged.shape[:-1])), *limit.shape)
        violation = np.empty(shape)
        scale_violations(
            np.ascontiguousarray(flow.values).reshape(shape),
            np.ascontiguousarray(flow.converged).reshape(shape[:-1]),
            np.ascontiguousarray(limit),
            self._violation_factor,
            violation,
        )
        return violation.reshape(flow.values.shape)

    def worst_in_dead_bands(self, flow: Flow, steps: np.ndarray) -> np.ndarray:
        """`scaled_violation`, wherever in its band each regulated busbar may lie."""
        violation = self.scaled_violation(flow, steps)
        loops = [loop for by_island in self._loops for of in by_island.values() for loop in of]
        if loops:
            violation += dead_band_violation(loops, flow.values, self.constraints)
        return violation

    def sensitivity(
        self,
        p_kw: np.ndarray,
        q_kvar: np.ndarray,
        step: int,
        constraints: np.ndarray,
        *,
        reactive: bool = False,
    ) -> np.ndarray:
        """The change in scaled violation per kW more consumed, as [constraint, point].

        With `reactive`, it is per kvar more absorbed.

        `p_kw` and `q_kvar`, both [point], are the operating point at `step`. `constraints` holds
        positions in `self.constraints`, in any order and with repeats.

        These are forward finite differences between AC flows that lie 20 W apart, so losses and
        Q(U) respond, but no tap moves. Where the operating point has no solution, its power is
        halved until it has; the sensitivities there still point towards a feasible state. An island
        that has no solution even without power gets zeros: no change of power is known to help.
        """
        state = self.timeline.state_of_step[step]
        topology = self._topologies[state]
        constraints = np.asarray(constraints, int)
        q_kvar = np.broadcast_to(q_kvar, len(p_kw))
        island_of_row = topology.island_of_constraint[constraints]
        sensitivities = np.zeros((len(constraints), len(self.points)))
        taps = self.solve(p_kw[None], q_kvar, np.array([step])).taps if self.regulators else None
        for island in set(island_of_row.tolist()) - {NO_ISLAND}:
            circuit = topology.circuits[island]
            if taps is not None and (loops := self._loops[state].get(island)):
                own_taps = factorised_taps(taps[0, [loop.number for loop in loops]])
                circuit = self._circuit_at(state, island, tuple(own_taps.tolist()))
            rows = np.flatnonzero(island_of_row == island)
            points = np.flatnonzero(topology.island_of_point == island)
            distinct_constraints, output_of_row = np.unique(constraints[rows], return_inverse=True)
            circuit = renumbered(circuit, points, distinct_constraints)
            by_output = finite_differences(circuit, p_kw[points], q_kvar[points], reactive)
            sensitivities[np.ix_(rows, points)] = by_output[output_of_row]
        return sensitivities * self._violation_factor[constraints, None]

    def subnetworks(self) -> list["Feeder"]:
        """The parts that no event ever joins, each as a feeder without redundant constraints.

        Every connection point is in exactly one. Points that are never supplied, and parts without
        points, go with the first.
        """
        buses = [point.bus for point in self.points]
        needed = non_redundant_constraints(self.net, self.constraints, self.timeline, buses)
        return [
            self._subnetwork(points, constraints[needed[constraints]])
            for points, constraints in self.subnetwork_members()
        ]

    def subnetwork_members(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each of the `subnetworks`, the positions of its points and of all its constraints."""
        label_of_point, label_of_constraint = subnetwork_labels(self._topologies)
        supplied_labels = label_of_point[self.supplied.any(axis=0)].tolist()
        labels = list(dict.fromkeys(supplied_labels)) or [0]
        label_of_point[~np.isin(label_of_point, labels)] = labels[0]
        label_of_constraint[~np.isin(label_of_constraint, labels)] = labels[0]
        return [
            (np.flatnonzero(label_of_point == label), np.flatnonzero(label_of_constraint == label))
            for label in labels
        ]

    def _subnetwork(self, points: np.ndarray, constraints: np.ndarray) -> "Feeder":
        """A feeder with only these points and constraints. It shares the factorised circuits."""
        subnetwork = copy.copy(self)
        subnetwork.points = [self.points[point] for point in points]
        subnetwork.constraints = self.constraints.iloc[constraints].reset_index(drop=True)
        subnetwork.has_home = self.has_home[points]
        subnetwork.supplied = self.supplied[:, points]
        subnetwork.energised = self.energised[:, constraints]
        subnetwork.limit = self.limit[:, constraints]
        subnetwork._violation_factor = self._violation_factor[constraints]
        new_position = {point: position for position, point in enumerate(points.tolist())}
        subnetwork._droops = [
            Droop(new_position[point], curve)
            for point, curve in self._droops
            if point in new_position
        ]
        subnetwork._topologies = [
            topology.restricted_to(points, constraints) for topology in self._topologies
        ]
        subnetwork._part_of = (self, points, constraints)
        subnetwork._find_control_loops(self.timeline)
        return subnetwork
