"""What `dsoflex inspect` says about a grid, and how it tells one from a meter file."""

import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from dsoflex.core.notices import first_few
from dsoflex.grid.io.findings import element_label, element_list
from dsoflex.grid.io.loaders import BUNDLED, PREFIXES
from dsoflex.grid.io.opendss.syntax import is_script
from dsoflex.grid.io.other_formats import conversion_advice, sheet_names
from dsoflex.grid.io.pandapower_files import ZIP_MARK

if TYPE_CHECKING:
    import pandapower as pp

    from dsoflex.grid.io.reading import Grid

Rows = list[tuple[str, str]]
"""(label, value)."""

_GRID_SUFFIXES = (".json", ".p", ".pkl", ".pickle")
_LABEL_OF_KIND = {
    "load": "Loads",
    "pv": "PV plants",
    "generator": "Other generators",
    "storage": "Storage",
}


def is_grid_source(source: str) -> bool:
    """Whether `read_grid` is the reader to try. Reads only first bytes or sheet names."""
    path = Path(source)
    if source in BUNDLED or source.startswith(PREFIXES) or path.suffix.lower() in _GRID_SUFFIXES:
        return True
    if is_script(path) or conversion_advice(path):
        return True
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            start = file.read(256)
        if not start.startswith(ZIP_MARK):
            # Past a byte-order mark, white space and the zero bytes of UTF-16.
            return start.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")
        with zipfile.ZipFile(path) as archive:
            return "bus" in sheet_names(archive)
    except Exception:  # noqa: BLE001 - whatever is wrong with the file, its reader will say
        return False


def describe(grid: "Grid") -> Rows:
    """A summary of the network and its sites, as (label, value) rows of text."""
    study = "three-phase" if grid.three_phase else "balanced"
    return [("Grid", grid.name), ("Study", study), *_network_rows(grid.net), *_site_rows(grid)]


def _network_rows(net: "pp.pandapowerNet") -> Rows:
    # Imported here, so that inspecting a meter file does not load pandapower.
    from dsoflex.grid.io.repair import has_placeholder_rating

    levels = net.bus["vn_kv"].value_counts().sort_index(ascending=False)
    voltages = ", ".join(f"{count:,} at {vn_kv:.4g} kV" for vn_kv, count in levels.items())
    lines = net.line[net.line["in_service"]]
    trafos = net.trafo[net.trafo["in_service"]]
    slacks = net.ext_grid[net.ext_grid["in_service"]]
    ratings = first_few(map(_trafo_text, trafos.itertuples()))
    open_switches = (~net.switch["closed"]).sum()
    setpoints = (f"bus {slack.bus} at {slack.vm_pu:.4g} pu" for slack in slacks.itertuples())
    rows = [
        ("Buses", _count_text(len(net.bus), voltages)),
        ("Lines", _count_text(len(lines), f"{lines['length_km'].sum():.3f} km")),
        ("Transformers", _count_text(len(trafos), ratings)),
        ("Slacks", _count_text(len(slacks), first_few(setpoints))),
        ("Switches", _count_text(len(net.switch), f"{open_switches:,} open")),
        (
            "Meshes",
            _count_text(_mesh_count(net), "independent loops, those through two slacks too"),
        ),
    ]
    for table in ("shunt", "impedance"):
        if len(net[table]):
            rows.append((table.title() + "s", f"{len(net[table]):,}"))
    out_of_service = [
        element_list(table, net[table][~net[table]["in_service"]])
        for table in ("bus", "line", "trafo", "ext_grid", "shunt", "impedance")
    ]
    placeholders = net.line[has_placeholder_rating(net.line)]
    return [
        *rows,
        ("Out of service", "; ".join(filter(None, out_of_service)) or "none"),
        ("Placeholder ratings", _count_text(len(placeholders), element_list("line", placeholders))),
        ("Coordinates", f"{net.bus['geo'].notna().sum():,} of {len(net.bus):,} buses"),
    ]


def _trafo_text(trafo: Any) -> str:
    """`trafo` is a row from `itertuples`."""
    units = f"{trafo.parallel} × " if trafo.parallel > 1 else ""
    tap = f" on tap {trafo.tap_pos:g}" if pd.notna(trafo.tap_pos) else ""
    return (
        f"{units}{1000 * trafo.sn_mva:,.0f} kVA {trafo.vn_hv_kv:.4g}/{trafo.vn_lv_kv:.4g} kV{tap}"
    )


def _mesh_count(net: "pp.pandapowerNet") -> int:
    """The number of independent loops, with all slacks joined by the upstream grid."""
    import networkx as nx
    from pandapower.topology import create_nxgraph

    graph = create_nxgraph(net)
    slack_buses = set(net.ext_grid.loc[net.ext_grid["in_service"], "bus"])
    graph.add_edges_from(("upstream", bus) for bus in slack_buses if bus in graph)
    return graph.number_of_edges() - len(graph) + nx.number_connected_components(graph)


def _site_rows(grid: "Grid") -> Rows:
    sites = grid.sites
    rows = [(label, _power_text(sites, kind)) for kind, label in _LABEL_OF_KIND.items()]
    rows.insert(1, ("Households", f"{sites['household'].sum():,} of the loads"))
    if grid.three_phase:
        counts = [f"{(sites[f'share_{phase}'] == 1).sum():,} on {phase}" for phase in "abc"]
        rows.append(("Single-phase sites", ", ".join(counts)))
    profiles = sorted(set(sites["profile"]) - {""})
    rows.append(("Profiles", _count_text(len(profiles), first_few(profiles))))
    unsupplied = sites[~sites["supplied"]]
    labels = ", ".join(map(element_label, unsupplied["id"], unsupplied["name"]))
    rows.append(("Unsupplied", _count_text(len(unsupplied), labels)))
    return rows


def _power_text(sites: pd.DataFrame, kind: str) -> str:
    """The number and total power of the sites of one kind. Generation is shown as positive."""
    power_kw = sites.loc[sites["kind"] == kind, "p_kw"]
    sign = 1 if kind in ("load", "storage") else -1
    total_kw = sign * power_kw.sum() + 0.0  # Adding zero turns −0.0 into 0.0.
    detail = f"{total_kw:,.1f} kW"
    zero_count = (power_kw == 0).sum()
    if zero_count:
        detail += f", {zero_count:,} at zero"
    return _count_text(len(power_kw), detail)


def _count_text(count: int, detail: str) -> str:
    return f"{count:,} ({detail})" if count else "none"
