"""Reads a feeder from any source into a repaired net, its sites and their profiles."""

from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path

import pandapower as pp
import pandas as pd

from dsoflex.core.errors import bad_input
from dsoflex.core.notices import first_few
from dsoflex.grid.io.controllers import as_regulators, read_controllers
from dsoflex.grid.io.findings import Findings, library_warnings_silenced
from dsoflex.grid.io.geodata import add_geodata
from dsoflex.grid.io.loaders import load
from dsoflex.grid.io.net_profiles import net_profiles
from dsoflex.grid.io.opendss.comparison import Snapshot, comparison_notice
from dsoflex.grid.io.opendss.conversion import SNAPSHOT
from dsoflex.grid.io.pandapower_files import RawNet
from dsoflex.grid.io.repair import build_net, repair_tables
from dsoflex.grid.io.sites import site_table
from dsoflex.grid.io.table_schema import as_number, is_blank
from dsoflex.grid.io.validation import Tables, has_asymmetric_elements, validated_tables
from dsoflex.grid.io.whole_net import whole_net, with_stated_types
from dsoflex.grid.io.zero_sequence import complete_zero_sequence
from dsoflex.grid.model.profiles import Profiles
from dsoflex.grid.model.regulators import add_regulator

_PLAUSIBLE_NO_LOAD_PU = (0.85, 1.15)


@dataclass(frozen=True, eq=False)
class Grid:
    """A feeder, ready for a study."""

    name: str
    net: pp.pandapowerNet
    """The repaired pandapower net, without loads, generators, storage, options or results."""
    three_phase: bool
    """Whether it is studied in three phases. If so, its zero-sequence data is complete."""
    sites: pd.DataFrame
    """A row for each load, generator and storage unit in service. Consumed power is positive.

    Columns: `id`, `table`, `index`, `name`, `bus`, `kind` (load, pv, generator or storage), `p_kw`,
    `q_kvar`, `share_a`, `share_b`, `share_c`, `profile`, `household` and `supplied`.
    """
    profiles: Profiles
    """The profiles that the column `profile` refers to."""
    notices: list[str]
    """Every repair and assumption, in plain words."""


def read_grid(source: str | Path | pp.pandapowerNet, *, three_phase: bool | None = None) -> Grid:
    """Reads a grid file, a bundled name, `simbench:CODE`, `pandapower:NAME` or a net.

    A net in memory is left unchanged. Left out, `three_phase` is true for a net with asymmetric
    elements in service. Raises InputError with every problem that prevents a study.
    """
    grid, _, _ = _read(source, three_phase)
    return grid


def read_whole_net(source: str | Path | pp.pandapowerNet) -> tuple[Grid, pp.pandapowerNet]:
    """Like `read_grid`, with a net that also holds the sites and reads back as the same grid."""
    grid, tables, raw_net = _read(source, None)
    net = whole_net(grid.net, tables, three_phase=grid.three_phase)
    net.name = grid.name
    profiles = raw_net.get("profiles")
    if isinstance(profiles, dict) and profiles:
        net["profiles"] = {
            key: table.infer_objects()
            for key, table in profiles.items()
            if isinstance(table, pd.DataFrame)
        }
    return grid, net


def _read(
    source: str | Path | pp.pandapowerNet, three_phase: bool | None
) -> tuple[Grid, Tables, RawNet]:
    """The grid, and the repaired and the raw tables that it was made of."""
    name, raw_net, findings = _open_source(source)
    raw_net = with_stated_types(raw_net)
    if three_phase is None:
        three_phase = has_asymmetric_elements(raw_net)

    profiles = net_profiles(raw_net, findings)
    f_hz = _frequency_hz(raw_net, findings)
    controllers = read_controllers(raw_net, findings)
    tables = validated_tables(raw_net, findings, three_phase=three_phase)
    repair_tables(tables, findings)
    if three_phase:
        complete_zero_sequence(tables, findings)
    regulators = as_regulators(controllers, tables["trafo"], findings)
    findings.problems.raise_any()
    add_geodata(tables, raw_net, findings)
    _note_unused_options(raw_net, findings)
    net = build_net(tables, f_hz=f_hz)
    for regulator in regulators:
        add_regulator(net, regulator)
    supplied = _supplied_buses(net, findings, three_phase=three_phase)
    sites = site_table(tables, profiles, supplied, findings, three_phase=three_phase)
    snapshot = raw_net.get(SNAPSHOT)
    if isinstance(snapshot, Snapshot) and three_phase:
        findings.notices.append(comparison_notice(net, sites, snapshot))
    elif isinstance(snapshot, Snapshot):
        findings.notices.append("A balanced study is not compared with OpenDSS's own solution.")
    return Grid(name, net, three_phase, sites, profiles, findings.notices), tables, raw_net


def _open_source(source: str | Path | pp.pandapowerNet) -> tuple[str, RawNet, Findings]:
    """The grid's name, its raw tables, and the findings so far."""
    if isinstance(source, pp.pandapowerNet):
        title = source.get("name")
        name = title if isinstance(title, str) and title else "net"
        return name, dict(source), Findings(name)
    if isinstance(source, str | Path):
        findings = Findings(str(source))
        name, raw_net = load(str(source), findings)
        return name, raw_net, findings
    cause = f"should be a path, a name or a pandapower net, not a {type(source).__name__}"
    raise bad_input("", "grid", cause)


def _frequency_hz(raw_net: RawNet, findings: Findings) -> float:
    stated_hz = raw_net.get("f_hz")
    if is_blank(stated_hz):
        findings.notices.append("No frequency is given; 50 Hz is assumed.")
        return 50.0
    if not 0 < as_number(stated_hz) <= 1000:
        findings.add_problem("f_hz", f"should be a frequency such as 50, not {stated_hz!r:.30}")
    return as_number(stated_hz)


def _note_unused_options(raw_net: RawNet, findings: Findings) -> None:
    options = raw_net.get("user_pf_options")
    if isinstance(options, dict) and options:
        names = first_few(f"{option!r:.40}" for option in options)
        findings.notices.append(f"The net's own power flow options are not used: {names}.")


def _supplied_buses(net: pp.pandapowerNet, findings: Findings, *, three_phase: bool) -> pd.Index:
    """The buses that have a voltage without load. Notes those where it is implausible."""
    vm_pu = _no_load_voltages(net, findings, three_phase=three_phase)
    low_pu, high_pu = _PLAUSIBLE_NO_LOAD_PU
    implausible = vm_pu.index[~vm_pu.between(low_pu, high_pu)]
    notice = (
        "Check the rated voltages and taps: even without load these lie outside "
        f"{low_pu}-{high_pu} pu"
    )
    findings.note("bus", net.bus.loc[implausible], notice)
    return vm_pu.index


def _no_load_voltages(net: pp.pandapowerNet, findings: Findings, *, three_phase: bool) -> pd.Series:
    """`vm_pu` of the supplied buses. A net that pandapower cannot solve is refused."""
    slacks = net.ext_grid[net.ext_grid["in_service"]]
    if not net.bus.loc[slacks["bus"], "in_service"].any():
        raise bad_input(
            findings.source, "ext_grid", "every slack is on a bus that is out of service"
        )
    no_load_net = deepcopy(net)
    try:
        with library_warnings_silenced():
            # Compiling takes longer than one flow without it.
            pp.runpp(no_load_net, numba=False)
            vm_pu = no_load_net.res_bus["vm_pu"].dropna()
            if three_phase:
                pp.runpp_3ph(no_load_net, numba=False)
                if no_load_net.res_bus_3ph.loc[vm_pu.index, "vm_a_pu"].isna().any():
                    raise ArithmeticError("runpp_3ph gives no voltages")
    except Exception as error:  # noqa: BLE001 - pandapower raises many kinds, UserWarning among them
        cause = (
            f"has no power flow even without load ({type(error).__name__}: {error!s:.200}); check "
            "the rated voltages and impedances, and that slacks and transformers in one mesh agree "
            "in voltage and phase shift"
        )
        raise bad_input(findings.source, "", cause) from None
    return vm_pu
