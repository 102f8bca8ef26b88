"""Turns one island, with its connection points and constraints, into arrays for the kernel.

It also takes the sensitivities of such an island.

A three-phase island is solved in symmetrical components: the positive-, negative- and
zero-sequence networks are factorised separately, and only the loads couple them.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dsoflex.grid.powerflow.admittance import Admittances, Branch
from dsoflex.grid.powerflow.constraints import PHASES
from dsoflex.grid.powerflow.elimination import (
    Elimination,
    Phasor,
    RowRecorder,
    SparseMatrix,
    Term,
    matrix_rows,
)
from dsoflex.grid.powerflow.kernel import (
    MAGNITUDE,
    POWER,
    RATIO,
    Batch,
    Circuit,
    Droops,
    Links,
    Probes,
    Substitution,
    solve_flows,
)

_POSITIVE = 0
_NEGATIVE = 1
_ROTATE_120 = complex(np.exp(2j * np.pi / 3))
# The Fortescue transform: a phase's value from its positive, negative and zero sequence.
# Balanced studies use the phase "".
_FORTESCUE: dict[str, tuple[complex, ...]] = {
    "": (1,),
    "a": (1, 1, 1),
    "b": (_ROTATE_120.conjugate(), _ROTATE_120, 1),
    "c": (_ROTATE_120, _ROTATE_120.conjugate(), 1),
}

_Terminal = tuple[int, str]
"""(node, phase)."""
_PERTURBATION_KW = 0.02
# The shares of an operating point's power at which sensitivities are tried, until one converges.
_BACK_OFF_SHARES = (*0.5 ** np.arange(8), 0.0)


class ConnectionPoint(NamedTuple):
    """A place where power is drawn or fed in. A balanced study ignores the phase."""

    bus: int
    """The index in `net.bus`."""
    phase: str = PHASES
    """`a`, `b`, `c`, or `abc` for a third on each."""


class Droop(NamedTuple):
    """A Q(U) inverter."""

    point: int
    """The position of its connection point."""
    curve: list[tuple[float, float]]
    """(vm_pu, kvar absorbed)."""


class Quantity(NamedTuple):
    """What a constraint limits: the columns `element`, `index`, `phase` and `kind` of its row."""

    element: str
    row: int
    phase: str
    kind: str


class _Probe(NamedTuple):
    """One of the kernel's operations, on two phasors."""

    operation: int
    first: Phasor
    second: Phasor


def build_circuit(
    model: Admittances,
    island: int,
    points: dict[int, ConnectionPoint],
    droops: Sequence[Droop],
    constraints: dict[int, Quantity],
) -> Circuit:
    """Factorises an island and lists how to measure its constraints.

    `points` and `constraints` are those on the island, by their position in the feeder's arrays.
    """
    terminals, terminals_of_point = _number_terminals(model, points)
    networks = _SequenceNetworks(model, island, terminals)
    voltages = [networks.phase_voltage(node, phase) for node, phase in terminals]
    # The rows recorded from here on are evaluated only once, after the iteration.
    iterated_rows = len(networks.rows)
    quantities, outputs = _number_quantities(constraints)
    probes = _pack_probes([networks.probes_for(quantity) for quantity in quantities])
    island_droops = [droop for droop in droops if droop.point in points]
    return Circuit(
        substitution=_pack_substitution(networks.rows),
        iterated_rows=iterated_rows,
        voltage_rows=_indices([voltage.row for voltage in voltages]),
        no_load_pu=np.array([voltage.constant for voltage in voltages], complex),
        links=_pack_links(terminals_of_point.items()),
        droops=_pack_droops(island_droops, terminals_of_point),
        pu_per_kw=1 / model.base_kw,
        probes=probes,
        outputs=outputs,
    )


def renumbered(circuit: Circuit, points: np.ndarray, constraints: np.ndarray) -> Circuit:
    """`circuit` for arrays that hold only these `points` and `constraints`, both sorted."""
    owners = _indices(np.searchsorted(points, circuit.links.owners))
    links = circuit.links._replace(owners=owners)
    droops = circuit.droops
    if droops is not None:
        droops = droops._replace(points=_indices(np.searchsorted(points, droops.points)))
    outputs = circuit.outputs[np.isin(circuit.outputs[:, 0], constraints)]
    outputs[:, 0] = np.searchsorted(constraints, outputs[:, 0])
    return circuit._replace(links=links, droops=droops, outputs=outputs)


def _number_terminals(
    model: Admittances, points: dict[int, ConnectionPoint]
) -> tuple[dict[_Terminal, int], dict[int, list[int]]]:
    """The number of each terminal, and the numbers of each connection point's terminals."""
    terminals: dict[_Terminal, int] = {}
    terminals_of_point: dict[int, list[int]] = {}
    for position, point in points.items():
        node = model.node_of_bus[point.bus]
        phases = list(point.phase) if model.three_phase else [""]
        for phase in phases:
            terminals.setdefault((node, phase), len(terminals))
        terminals_of_point[position] = [terminals[node, phase] for phase in phases]
    return terminals, terminals_of_point


def _number_quantities(constraints: dict[int, Quantity]) -> tuple[list[Quantity], np.ndarray]:
    """The distinct quantities, and the array `Circuit.outputs`."""
    numbers: dict[Quantity, int] = {}
    outputs = []
    for position, quantity in constraints.items():
        if quantity.kind.endswith("voltage"):
            # The upper and the lower limit share one measurement.
            quantity = quantity._replace(kind="voltage")
        numbers.setdefault(quantity, len(numbers))
        outputs.append((position, numbers[quantity]))
    return list(numbers), _indices(outputs).reshape(-1, 2)


def _indices(values: Sequence[object] | np.ndarray) -> np.ndarray:
    # Unsigned, so that the compiled code need not allow for counting from the end.
    return np.array(values, np.uint32)


def _pack_substitution(rows: RowRecorder) -> Substitution:
    return Substitution(
        starts=np.array(rows.starts),
        rows=_indices(rows.term_rows),
        factors=np.array(rows.term_factors, complex),
    )


def _pack_probes(probes_by_quantity: list[list[_Probe]]) -> Probes:
    table = []
    constants = []
    for quantity, probes in enumerate(probes_by_quantity):
        for operation, first, second in probes:
            table.append((quantity, operation, first.row, second.row))
            constants.append((first.constant, second.constant))
    return Probes(_indices(table).reshape(-1, 4), np.array(constants, complex).reshape(-1, 2))


def _pack_links(terminals_by_owner: Iterable[tuple[int, list[int]]]) -> Links:
    """Shares each owner's power equally among its terminals."""
    owners = []
    terminals = []
    shares = []
    for owner, owner_terminals in terminals_by_owner:
        for terminal in owner_terminals:
            owners.append(owner)
            terminals.append(terminal)
            shares.append(1 / len(owner_terminals))
    return Links(_indices(owners), _indices(terminals), np.array(shares, float))


def _pack_droops(droops: list[Droop], terminals_of_point: dict[int, list[int]]) -> Droops | None:
    if not droops:
        return None
    corner_count = max(len(droop.curve) for droop in droops)
    curves = []
    for droop in droops:
        padding = [droop.curve[-1]] * (corner_count - len(droop.curve))
        curves.append(droop.curve + padding)
    return Droops(
        points=_indices([droop.point for droop in droops]),
        curves=np.array(curves),
        links=_pack_links(enumerate(terminals_of_point[droop.point] for droop in droops)),
    )


class _SequenceNetworks:
    """An island's voltages and currents, in terms of the currents drawn at its terminals."""

    def __init__(self, model: Admittances, island: int, terminals: dict[_Terminal, int]) -> None:
        self.rows = RowRecorder(len(terminals))
        self._model = model
        self._sequences = range(len(model.y_pu))
        self._kw_per_pu = model.base_kw * len(self._sequences)
        nodes = np.flatnonzero(model.island_of_node == island).tolist()
        self._slack_pu = {
            node: voltage
            for node, voltage in model.slack_pu.items()
            if model.island_of_node[node] == island
        }
        self._y_pu = [matrix_rows(y_pu, nodes) for y_pu in model.y_pu]
        self._load_currents = [
            self._sequence_currents(terminals, sequence) for sequence in self._sequences
        ]
        self._eliminations = [self._factorise(sequence) for sequence in self._sequences]

    def _sequence_currents(
        self, terminals: dict[_Terminal, int], sequence: int
    ) -> dict[int, Phasor]:
        """The current of one sequence that each node draws, by the inverse Fortescue transform."""
        terms_of_node: dict[int, list[Term]] = {}
        for (node, phase), row in terminals.items():
            factor = _FORTESCUE[phase][sequence].conjugate() / len(self._sequences)
            terms_of_node.setdefault(node, []).append((factor, Phasor(row, 0j)))
        return {node: self.rows.sum(terms) for node, terms in terms_of_node.items()}

    def _factorise(self, sequence: int) -> Elimination:
        """An external grid fixes the positive-sequence voltage, and earths the other sequences."""
        load_currents = self._load_currents[sequence]
        if sequence == _POSITIVE:
            return Elimination(self.rows, self._y_pu[sequence], self._slack_pu, load_currents)
        y_pu: SparseMatrix = dict(self._y_pu[sequence])
        for node in self._slack_pu:
            diagonal = y_pu[node][node] + self._model.source_y_pu[sequence, node]
            y_pu[node] = y_pu[node] | {node: diagonal}
        return Elimination(self.rows, y_pu, {}, load_currents)

    def _voltage(self, node: int, sequence: int) -> Phasor:
        return self._eliminations[sequence].voltage(node)

    def phase_voltage(self, node: int, phase: str) -> Phasor:
        """The phase-to-earth voltage, in pu."""
        factors = _FORTESCUE[phase]
        terms = [(factors[sequence], self._voltage(node, sequence)) for sequence in self._sequences]
        return self.rows.sum(terms)

    def _branch_current(self, branch: Branch, end: int, factors: dict[int, complex]) -> Phasor:
        """Σ factor · current into `end`, over the sequences that `factors` names."""
        return self.rows.sum(
            (factor * y, self._voltage(node, sequence))
            for sequence, factor in factors.items()
            for node, y in zip(branch.nodes, branch.y_pu[sequence][end], strict=True)
        )

    def probes_for(self, quantity: Quantity) -> list[_Probe]:
        """The probes that add up to `quantity`."""
        element, index, phase, kind = quantity
        if element == "bus":
            node = self._model.node_of_bus[index]
            if kind == "unbalance":
                return [self._unbalance_percent(node)]
            return [_Probe(MAGNITUDE, self.phase_voltage(node, phase), self.rows.zero)]
        if kind == "overload":
            return [self._loading_percent(self._model.branches[element, index], phase)]
        kw_per_pu = self._kw_per_pu if kind == "import" else -self._kw_per_pu
        if element == "ext_grid":
            return self._ext_grid_power(self._model.node_of_ext_grid[index], kw_per_pu)
        return self._trafo_power(self._model.branches[element, index], kw_per_pu)

    def _unbalance_percent(self, node: int) -> _Probe:
        """The voltage unbalance factor, 100 · |V₂| / |V₁|."""
        negative_percent = self.rows.sum([(100, self._voltage(node, _NEGATIVE))])
        return _Probe(RATIO, negative_percent, self._voltage(node, _POSITIVE))

    def _loading_percent(self, branch: Branch, phase: str) -> _Probe:
        """The loading of whichever end is loaded more."""
        loadings = []
        for end, percent_per_pu in enumerate(branch.percent_per_pu):
            factors = dict(enumerate(factor * percent_per_pu for factor in _FORTESCUE[phase]))
            loadings.append(self._branch_current(branch, end, factors))
        return _Probe(MAGNITUDE, *loadings)

    def _trafo_power(self, trafo: Branch, kw_per_pu: float) -> list[_Probe]:
        """The active power into the high-voltage side, a probe for each sequence."""
        probes = []
        for sequence in self._sequences:
            voltage = self._voltage(trafo.nodes[0], sequence)
            current = self._branch_current(trafo, 0, {sequence: kw_per_pu})
            probes.append(_Probe(POWER, voltage, current))
        return probes

    def _ext_grid_power(self, node: int, kw_per_pu: float) -> list[_Probe]:
        """The active power from an external grid, a probe for each sequence."""
        # As in pandapower, external grids on one node share its power equally.
        factor = kw_per_pu / list(self._model.node_of_ext_grid.values()).count(node)
        probes = []
        for sequence in self._sequences:
            into_network = [
                (factor * y, self._voltage(other, sequence))
                for other, y in self._y_pu[sequence][node].items()
            ]
            load_current = self._load_currents[sequence].get(node, self.rows.zero)
            current = self.rows.sum([*into_network, (factor, load_current)])
            probes.append(_Probe(POWER, self._voltage(node, sequence), current))
        return probes


def finite_differences(
    circuit: Circuit, p_kw: np.ndarray, q_kvar: np.ndarray, reactive: bool
) -> np.ndarray:
    """d value / d kW or d kvar, as [output, point]; zeros if no share of the power solves."""
    # Flow 0 is the operating point, and flow n + 1 perturbs point n.
    flow_count = len(p_kw) + 1
    perturbations = np.zeros((2, flow_count, len(p_kw)))
    perturbations[int(reactive)] = _PERTURBATION_KW * np.eye(flow_count, len(p_kw), k=-1)
    values = np.empty((flow_count, len(circuit.outputs)))
    for share in _BACK_OFF_SHARES:
        batch = Batch(
            p_kw=share * p_kw + perturbations[0],
            q_kvar=share * q_kvar + perturbations[1],
            values=values,
            converged=np.ones(flow_count, bool),
        )
        solve_flows(circuit, batch, np.arange(flow_count))
        if batch.converged.all():
            return (values[1:] - values[0]).T / _PERTURBATION_KW
    return np.zeros((len(circuit.outputs), len(p_kw)))
