"""The stages from a master file to raw pandapower tables, and the buses with their voltages."""

from pathlib import Path

import numpy as np
import pandas as pd

from dsoflex.core.errors import bad_input
from dsoflex.core.notices import joined, quoted_names
from dsoflex.grid.io.findings import Findings
from dsoflex.grid.io.opendss.circuit import Circuit, Row, property_number, solve_circuit
from dsoflex.grid.io.opendss.comparison import Snapshot
from dsoflex.grid.io.opendss.lines import line_rows, shunt_rows
from dsoflex.grid.io.opendss.loads import site_rows
from dsoflex.grid.io.opendss.script import Script, read_script
from dsoflex.grid.io.opendss.supply import source_rows, transformer_rows
from dsoflex.grid.io.opendss.wiring import PHASES, Wiring, connected_groups, is_series
from dsoflex.grid.io.pandapower_files import RawNet, check_row_count

SNAPSHOT = "opendss_snapshot"
"""The entry of the raw net that holds OpenDSS's own solution."""

# A voltage base further than this from the rated voltage is meant for another level.
_BASE_TOLERANCE = 0.15
# Transformers for 230/400 V grids are rated up to 433 V.
_RATED_FOR_400_V_KV = (0.4, 0.44)


def read_opendss(master: Path, findings: Findings) -> RawNet:
    """The tables of the circuit that a master file defines. Raises InputError."""
    if not master.is_file():
        raise bad_input(master, "", "is not a file" if master.exists() else "does not exist")
    script = read_script(master)
    findings.notices += script.notices
    circuit = solve_circuit(master, script.commands)
    _check_circuit(circuit, findings)
    try:
        # Values that are not finite are refused when the tables are validated.
        with np.errstate(all="ignore"):
            raw_net = _raw_net(circuit, script, findings)
    except (np.linalg.LinAlgError, ArithmeticError):
        cause = "has an element whose impedance or rating is zero, infinite or singular"
        raise bad_input(master, "", cause) from None
    findings.problems.raise_any()
    return raw_net


def _check_circuit(circuit: Circuit, findings: Findings) -> None:
    broken = [
        element
        for element in circuit.elements
        if not (np.isfinite(element.y_siemens).all() and np.isfinite(element.stated_kva))
    ]
    if broken:
        names = quoted_names(element.label for element in broken)
        findings.add_problem(broken[0].kind, f"the impedance or power is not a number: {names}")
    if circuit.converged and not any(circuit.volts.values()):
        cause = f"no source gives a voltage at the circuit's frequency of {circuit.f_hz:g} Hz"
        findings.add_problem("vsource", cause)
    findings.problems.raise_any()
    if circuit.controls:
        findings.notices.append(
            "Controls do not act in the study. Taps and capacitors stay all day where these left "
            f"them in OpenDSS's solution: {quoted_names(circuit.controls)}."
        )


def _raw_net(circuit: Circuit, script: Script, findings: Findings) -> RawNet:
    wiring = Wiring(circuit)
    check_row_count(findings.source, "bus", len(wiring.buses))
    if wiring.shorted_buses:
        names = quoted_names(wiring.shorted_buses)
        cause = f"a conductor joins a phase to another or to the neutral, behind the bus {names}"
        raise bad_input(findings.source, "line", cause)
    vn_kv = _nominal_voltages(circuit, wiring, script, findings)
    tables = source_rows(circuit, wiring, vn_kv, findings)
    buses = [
        {"name": bus, "vn_kv": vn_kv[bus], "geo": script.coordinates.get(bus)}
        for bus in wiring.buses
    ]
    tables["bus"] = buses + tables["bus"]
    tables["trafo"] = transformer_rows(circuit, wiring, findings)
    tables["line"] = line_rows(circuit, wiring, findings)
    tables["shunt"] = shunt_rows(circuit, wiring, vn_kv, findings)
    sites = site_rows(circuit, wiring, findings)
    tables["asymmetric_load"] = sites.loads
    tables["asymmetric_sgen"] = sites.generators
    bus_index = {row["name"]: index for index, row in enumerate(tables["bus"])}
    raw_net: RawNet = {name: _table(rows, bus_index) for name, rows in tables.items()}
    snapshot = Snapshot(_phase_volts(circuit, wiring, bus_index), sites.snapshot_scaling)
    return raw_net | {"f_hz": circuit.f_hz, SNAPSHOT: snapshot}


def _table(rows: list[Row], bus_index: dict[str, int]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    for column in table.columns:
        if column.endswith("bus"):
            table[column] = table[column].map(bus_index)
    return table


def _nominal_voltages(
    circuit: Circuit, wiring: Wiring, script: Script, findings: Findings
) -> dict[str, float]:
    """Each bus's `vn_kv`: the file's voltage base nearest to the rated voltage that feeds it."""
    bases_kv = list(circuit.bus_bases_kv)
    if "voltagebases" in script.options:
        bases_kv += circuit.voltage_bases_kv
    series = (element.buses for element in circuit.elements if is_series(element))
    level_of_bus = connected_groups(wiring.buses, series)
    kv_of_level: dict[int, float] = {}
    inferred_kv = set()
    for bus, rated_kv in _rated_voltages(circuit):
        if level_of_bus[bus] in kv_of_level or not rated_kv > 0:
            continue
        base_kv = min(bases_kv, key=lambda base_kv: abs(base_kv - rated_kv), default=0.0)
        if abs(base_kv / rated_kv - 1) > _BASE_TOLERANCE:
            lowest_kv, highest_kv = _RATED_FOR_400_V_KV
            base_kv = lowest_kv if lowest_kv <= rated_kv <= highest_kv else rated_kv
            inferred_kv.add(base_kv)
        kv_of_level[level_of_bus[bus]] = round(base_kv, 9)
    if inferred_kv:
        voltages = joined([f"{vn_kv:g} kV" for vn_kv in sorted(inferred_kv)])
        findings.notices.append(
            f"Missing voltage bases are inferred from the sources and transformers: {voltages}."
        )
    # A bus that nothing could ever feed is unsupplied, whatever its voltage.
    spare_kv = min(kv_of_level.values(), default=np.nan)
    return {bus: kv_of_level.get(level, spare_kv) for bus, level in level_of_bus.items()}


def _rated_voltages(circuit: Circuit) -> list[tuple[str, float]]:
    """(bus, kV) of sources and windings: those in service first, and among them the sources."""
    rated: list[tuple[str, float]] = []
    feeds = circuit.of_kind("vsource", "transformer")
    for feed in sorted(feeds, key=lambda feed: (not feed.in_service, feed.kind != "vsource")):
        voltages = [winding["kv"] for winding in feed.windings] or [feed.properties["basekv"]]
        rated += zip(feed.buses, map(property_number, voltages), strict=False)
    return rated


def _phase_volts(
    circuit: Circuit, wiring: Wiring, bus_index: dict[str, int]
) -> pd.DataFrame | None:
    """OpenDSS's voltages from phase to neutral, by bus index and phase."""
    if not (circuit.converged and np.isfinite(list(circuit.volts.values())).all()):
        return None
    volts = np.full((len(bus_index), len(PHASES)), np.nan)
    for node, to_earth in circuit.volts.items():
        bus, _ = node
        phase = wiring.phase(node)
        if phase in PHASES and not wiring.is_missing_phase(node):
            neutral = circuit.volts.get(wiring.neutral_of_bus.get(bus, (bus, 0)), 0)
            volts[bus_index[bus], PHASES.index(phase)] = abs(to_earth - neutral)
    return pd.DataFrame(volts, columns=list(PHASES))
