"""The compiled power flow: a fixed-point iteration on the currents that the loads draw.

Arrays have one *lane* per flow as their last axis, so that every inner loop runs on the
processor's vector units. Lanes never mix, and a lane that has converged keeps its currents:
a flow's result is the same to the last bit in any batch.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

TOLERANCE_PU = 1e-9
MAX_ITERATIONS = 300
MAGNITUDE, RATIO, POWER = range(3)

_LANES = 32
_LEAST_RELAXATION = 0.01

_compiled = njit(cache=True, nogil=True, error_model="numpy")
_inlined = njit(inline="always")


class Circuit(NamedTuple):
    """One island in one state of the net, as arrays.

    Voltages and currents are linear in the currents drawn at the *terminals*, the phases of nodes
    that have points. Each is a constant plus a *row* of a work array. The first rows are the
    terminals' currents, the next is zero, and each further row is a sum of multiples of earlier
    ones: together they are a solve with the factorised admittance matrix.
    """

    starts: np.ndarray
    """Row r sums the terms from `starts[r]` to `starts[r + 1]`."""
    term_rows: np.ndarray
    term_factors: np.ndarray
    iterated_rows: int
    """The terminals' voltages need only the rows below this one."""
    voltage_rows: np.ndarray
    no_load_pu: np.ndarray
    """Row and constant of each terminal's voltage."""
    links: np.ndarray
    """[link, (point, terminal)]."""
    link_pu_per_kw: np.ndarray
    droop_links: np.ndarray
    """[link, (Q(U) inverter, terminal)]."""
    droop_link_shares: np.ndarray
    droop_points: np.ndarray
    droop_curves: np.ndarray
    """[inverter, curve point, (vm_pu, kvar)]; a short curve repeats its last point."""
    pu_per_kw: float
    probes: np.ndarray
    """[probe, (quantity, operation, row, row)]: what a quantity is made of."""
    probe_constants: np.ndarray
    quantity_count: int
    outputs: np.ndarray
    """[output, (check, quantity)]."""


@_inlined
def _evaluate(circuit: Circuit, work: np.ndarray, first: int, last: int) -> None:
    lanes = work.shape[2]
    for row in range(first, last):
        start = circuit.starts[row]
        for term in range(start, circuit.starts[row + 1]):
            source = circuit.term_rows[term]
            a, b = circuit.term_factors[term].real, circuit.term_factors[term].imag
            if term == start:
                for k in range(lanes):
                    x, y = work[source, 0, k], work[source, 1, k]
                    work[row, 0, k] = a * x - b * y
                    work[row, 1, k] = a * y + b * x
            else:
                for k in range(lanes):
                    x, y = work[source, 0, k], work[source, 1, k]
                    work[row, 0, k] += a * x - b * y
                    work[row, 1, k] += a * y + b * x


@_inlined
def _gather_power(
    circuit: Circuit, p_kw: np.ndarray, q_kvar: np.ndarray, flows: np.ndarray, power: np.ndarray
) -> None:
    for link in range(len(circuit.links)):
        point, terminal = circuit.links[link, 0], circuit.links[link, 1]
        pu_per_kw = circuit.link_pu_per_kw[link]
        for k in range(len(flows)):
            power[terminal, 0, k] += pu_per_kw * p_kw[flows[k], point]
            power[terminal, 1, k] += pu_per_kw * q_kvar[flows[k], point]


@_inlined
def _draw_currents(
    power: np.ndarray, voltage: np.ndarray, change: np.ndarray, work: np.ndarray
) -> None:
    """I = conj(S / V), in the lanes that are still moving."""
    for terminal in range(len(power)):
        for k in range(len(change)):
            e, f = voltage[terminal, 0, k], voltage[terminal, 1, k]
            p, q = power[terminal, 0, k], power[terminal, 1, k]
            inverse = 1.0 / (e * e + f * f)
            moving = change[k] > TOLERANCE_PU**2
            x, y = work[terminal, 0, k], work[terminal, 1, k]
            work[terminal, 0, k] = (p * e + q * f) * inverse if moving else x
            work[terminal, 1, k] = (p * f - q * e) * inverse if moving else y


@_inlined
def _update_voltages(
    circuit: Circuit, work: np.ndarray, voltage: np.ndarray, change: np.ndarray
) -> None:
    """`change` becomes the largest squared step of each lane."""
    for k in range(len(change)):
        change[k] = 0.0
    for terminal in range(len(voltage)):
        row, no_load = circuit.voltage_rows[terminal], circuit.no_load_pu[terminal]
        for k in range(len(change)):
            e, f = no_load.real + work[row, 0, k], no_load.imag + work[row, 1, k]
            de, df = e - voltage[terminal, 0, k], f - voltage[terminal, 1, k]
            step = de * de + df * df
            change[k] = change[k] if step <= change[k] else step
            voltage[terminal, 0, k], voltage[terminal, 1, k] = e, f


@_inlined
def _curve_kvar(curves: np.ndarray, inverter: int, vm_pu: float) -> float:
    kvar = curves[inverter, 0, 1]
    for point in range(1, curves.shape[1]):
        low, high = curves[inverter, point - 1, 0], curves[inverter, point, 0]
        if vm_pu > low and high > low:
            rise = curves[inverter, point, 1] - curves[inverter, point - 1, 1]
            kvar += rise * (min(vm_pu, high) - low) / (high - low)
    return kvar


@_inlined
def _follow_curves(
    circuit: Circuit,
    voltage: np.ndarray,
    power: np.ndarray,
    droop: np.ndarray,
    relaxation: np.ndarray,
    change: np.ndarray,
) -> None:
    """Moves each Q(U) inverter towards its curve, at the mean voltage of its phases.

    `droop[inverter]` holds its kvar, its distance from the curve, and its voltage. A full step
    would make steep curves swing for ever, so Aitken's rule sets its length.
    """
    lanes = len(change)
    along, squared, gap = np.zeros(lanes), np.zeros(lanes), np.zeros(lanes)
    for link in range(len(circuit.droop_links)):
        inverter, terminal = circuit.droop_links[link, 0], circuit.droop_links[link, 1]
        for k in range(lanes):
            e, f = voltage[terminal, 0, k], voltage[terminal, 1, k]
            droop[inverter, 2, k] += circuit.droop_link_shares[link] * np.sqrt(e * e + f * f)
    for inverter in range(len(droop)):
        for k in range(lanes):
            wanted = _curve_kvar(circuit.droop_curves, inverter, droop[inverter, 2, k])
            before, now = droop[inverter, 1, k], wanted - droop[inverter, 0, k]
            along[k] += before * (before - now)
            squared[k] += (before - now) * (before - now)
            gap[k] = max(gap[k], abs(now) * circuit.pu_per_kw)
            droop[inverter, 1, k], droop[inverter, 2, k] = now, 0.0
    for k in range(lanes):
        change[k] += gap[k] * gap[k]
        if not change[k] > TOLERANCE_PU**2:
            relaxation[k] = 0.0
        elif along[k] > 0:
            aitken = relaxation[k] * along[k] / squared[k]
            relaxation[k] = min(1.0, max(_LEAST_RELAXATION, aitken))
    for inverter in range(len(droop)):
        for k in range(lanes):
            droop[inverter, 0, k] += relaxation[k] * droop[inverter, 1, k]
    for link in range(len(circuit.droop_links)):
        inverter, terminal = circuit.droop_links[link, 0], circuit.droop_links[link, 1]
        pu_per_kvar = circuit.droop_link_shares[link] * circuit.pu_per_kw
        for k in range(lanes):
            power[terminal, 1, k] += pu_per_kvar * relaxation[k] * droop[inverter, 1, k]


@_inlined
def _measure(circuit: Circuit, work: np.ndarray, quantities: np.ndarray) -> None:
    lanes = work.shape[2]
    for probe in range(len(circuit.probes)):
        quantity, operation = circuit.probes[probe, 0], circuit.probes[probe, 1]
        first, second = circuit.probes[probe, 2], circuit.probes[probe, 3]
        u, v = circuit.probe_constants[probe, 0], circuit.probe_constants[probe, 1]
        for k in range(lanes):
            a, b = u.real + work[first, 0, k], u.imag + work[first, 1, k]
            c, d = v.real + work[second, 0, k], v.imag + work[second, 1, k]
            if operation == MAGNITUDE:
                quantities[quantity, k] = np.sqrt(max(a * a + b * b, c * c + d * d))
            elif operation == RATIO:
                quantities[quantity, k] = np.sqrt((a * a + b * b) / (c * c + d * d))
            else:
                quantities[quantity, k] += a * c + b * d


@_compiled
def solve_flows(
    circuit: Circuit,
    p_kw: np.ndarray,
    q_kvar: np.ndarray,
    flows: np.ndarray,
    values: np.ndarray,
    converged: np.ndarray,
) -> None:
    """Solves the rows `flows` of `p_kw` and `q_kvar`, both [flow, point].

    Writes the circuit's checks to `values`, adds Q(U) to `q_kvar`, and clears `converged` where
    there is no solution.
    """
    terminals, rows = len(circuit.voltage_rows), len(circuit.starts) - 1
    lanes = min(_LANES, len(flows))
    work = np.zeros((rows, 2, lanes))
    for first in range(0, len(flows), _LANES):
        block = flows[first : first + _LANES]
        power, voltage = np.zeros((terminals, 2, lanes)), np.zeros((terminals, 2, lanes))
        droop = np.zeros((len(circuit.droop_points), 3, lanes))
        change, relaxation = np.zeros(lanes), np.zeros(lanes)
        for k in range(lanes):
            change[k] = relaxation[k] = 1.0
        for terminal in range(terminals):
            for k in range(lanes):
                voltage[terminal, 0, k] = circuit.no_load_pu[terminal].real
                voltage[terminal, 1, k] = circuit.no_load_pu[terminal].imag
        _gather_power(circuit, p_kw, q_kvar, block, power)
        for _ in range(MAX_ITERATIONS):
            _draw_currents(power, voltage, change, work)
            _evaluate(circuit, work, terminals + 1, circuit.iterated_rows)
            _update_voltages(circuit, work, voltage, change)
            if len(droop):
                _follow_curves(circuit, voltage, power, droop, relaxation, change)
            moving = False
            for k in range(len(block)):
                moving |= change[k] > TOLERANCE_PU**2
            if not moving:
                break
        _evaluate(circuit, work, circuit.iterated_rows, rows)
        quantities = np.zeros((circuit.quantity_count, lanes))
        _measure(circuit, work, quantities)
        for k in range(len(block)):
            flow = block[k]
            converged[flow] &= change[k] <= TOLERANCE_PU**2
            for output in range(len(circuit.outputs)):
                check, quantity = circuit.outputs[output, 0], circuit.outputs[output, 1]
                values[flow, check] = quantities[quantity, k]
            for inverter in range(len(droop)):
                q_kvar[flow, circuit.droop_points[inverter]] += droop[inverter, 0, k]
