"""Turns a net's raw tables into typed, complete and consistent ones, or says what is wrong."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from dsoflex.core.errors import bad_input
from dsoflex.core.notices import first_few
from dsoflex.core.size_limits import MAX_BUS_INDEX
from dsoflex.grid.io.findings import Findings
from dsoflex.grid.io.pandapower_files import RawNet, check_row_count
from dsoflex.grid.io.table_schema import (
    CONNECTED,
    NETWORK,
    UNSUPPORTED,
    ZERO_SEQUENCE,
    Column,
    as_flag,
    as_number,
    as_text,
    is_blank,
)
from dsoflex.grid.model.switches import is_rated

Tables = dict[str, pd.DataFrame]
"""Validated tables, by their names in pandapower."""

# A blank in a column that starts like these gets a notice. Other optional columns are often blank.
_NOTED_IF_BLANK = (
    "in_service",
    "scaling",
    "q_",
    "shift_degree",
    "parallel",
    "df",
    "c_nf",
    "ps_",
    "qs_",
)
# Up to here, a float holds every whole number.
_MAX_EXACT_INTEGER = 2**53
# A smaller number is read as zero, since dividing by it may overflow.
_SMALLEST = 1e-30
_TABLE_OF_SWITCH_TYPE = {"b": "bus", "l": "line", "t": "trafo"}
_STD_TYPE_COLUMNS = {
    "line": ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka"),
    "trafo": (
        "sn_mva",
        "vn_hv_kv",
        "vn_lv_kv",
        "vk_percent",
        "vkr_percent",
        "pfe_kw",
        "i0_percent",
    ),
}


def validated_tables(raw_net: RawNet, findings: Findings, *, three_phase: bool) -> Tables:
    """Every table of `NETWORK` and `CONNECTED`, with all its columns. Raises all problems."""
    _check_is_net(raw_net, findings)
    _refuse_unsupported(raw_net, findings)
    tables: Tables = {}
    for name, columns in (NETWORK | CONNECTED).items():
        if three_phase:
            columns = columns | ZERO_SEQUENCE.get(name, {})
        rows = indexed_table(raw_net, name, findings)
        if name in CONNECTED:
            rows = rows[_in_service(rows)]
        rows = _completed_from_std_types(name, rows, columns, raw_net, findings)
        tables[name] = _typed_table(name, rows, columns, tables.get("bus"), findings)
    tables["switch"] = _validated_switches(tables, findings)
    _check_elements(tables, findings)
    findings.problems.raise_any()
    return tables


def has_asymmetric_elements(raw_net: RawNet) -> bool:
    """Whether an asymmetric load or generator is in service."""
    for name in ("asymmetric_load", "asymmetric_sgen"):
        table = raw_net.get(name)
        if isinstance(table, pd.DataFrame) and _in_service(_object_table(table)).any():
            return True
    return False


def indexed_table(raw_net: RawNet, name: str, findings: Findings) -> pd.DataFrame:
    """A copy of a table, sorted by a whole-number index. A missing one is empty."""
    table = raw_net.get(name)
    if not isinstance(table, pd.DataFrame):
        if table is not None:
            findings.add_problem(name, "is not a table")
        return pd.DataFrame(index=pd.Index([], dtype="int64"))
    check_row_count(findings.source, name, len(table))
    column_names = _column_names(table)
    repeated = [column for column in column_names[column_names.duplicated()] if column != "none"]
    if repeated:
        findings.add_problem(name, f"has a column twice: {first_few(map(repr, repeated))}")
    table = _object_table(table)
    index = pd.Index([as_number(label) for label in table.index], dtype=float)
    highest = MAX_BUS_INDEX if name == "bus" else _MAX_EXACT_INTEGER
    usable = (index >= 0) & (index <= highest) & (index == np.floor(index)) & ~index.duplicated()
    if not usable.all():
        labels = first_few(f"{label!r:.30}" for label in table.index[~usable])
        cause = f"each row needs an index of its own, a whole number from 0 to {highest:,}"
        findings.add_problem(name, f"{cause}; these are not: {labels}")
    return table[usable].set_axis(index[usable].astype("int64")).sort_index()


def _column_names(table: pd.DataFrame) -> pd.Index:
    return pd.Index([str(column).strip().lower() for column in table.columns], dtype=object)


def _object_table(table: pd.DataFrame) -> pd.DataFrame:
    """A copy that holds Python objects under unique lower-case column names."""
    names = _column_names(table)
    cells = table.to_numpy(dtype=object, copy=True)
    return pd.DataFrame(cells, table.index, names, dtype=object).loc[:, ~names.duplicated()]


def rows_in_service(table: pd.DataFrame) -> pd.DataFrame:
    """Of a raw table, as Python objects under lower-case column names."""
    table = _object_table(table)
    return table[_in_service(table)]


def _in_service(table: pd.DataFrame) -> np.ndarray:
    """False only where a row says so."""
    cells = table.get("in_service", [True] * len(table))
    return np.array([as_flag(cell) != 0 for cell in cells], dtype=bool)


def _check_is_net(raw_net: RawNet, findings: Findings) -> None:
    buses = raw_net.get("bus")
    if not isinstance(buses, pd.DataFrame) or buses.empty:
        raise bad_input(findings.source, "", "is not a pandapower 2 or 3 net: it has no buses")
    check_row_count(findings.source, "bus", len(buses))
    if str(raw_net.get("version")).startswith("1.") or "sn_kva" in raw_net:
        cause = "pandapower 1 has other units and signs; open the net in pandapower 3 and save it"
        raise bad_input(findings.source, "version", cause)


def _refuse_unsupported(raw_net: RawNet, findings: Findings) -> None:
    for name, table in raw_net.items():
        known = name in (*NETWORK, *CONNECTED, "controller") or str(name).startswith(("_", "res_"))
        if known or not isinstance(table, pd.DataFrame) or not len(table):
            continue
        rows = rows_in_service(table)
        if name in UNSUPPORTED:
            findings.refuse(name, rows, f"the study cannot model {UNSUPPORTED[name]}")
        elif "in_service" in rows and any(column.endswith("bus") for column in rows.columns):
            findings.refuse(f"{name!s:.60}", rows, "the study does not know this kind of element")
        elif name == "protection":
            findings.note(name, rows, "Protection devices never trip in the study")


@cache
def _library_std_types() -> dict[str, Any]:
    from pandapower.std_types import basic_std_types

    return basic_std_types()


def _completed_from_std_types(
    name: str, rows: pd.DataFrame, columns: dict[str, Column], raw_net: RawNet, findings: Findings
) -> pd.DataFrame:
    """Fills a line's or transformer's blanks from its standard type."""
    if name not in _STD_TYPE_COLUMNS or "std_type" not in rows:
        return rows
    library = _std_types(raw_net, name)
    std_type_of_row = [library.get(as_text(cell)) for cell in rows["std_type"]]
    rows = rows.copy()
    for column in (*_STD_TYPE_COLUMNS[name], *ZERO_SEQUENCE[name]):
        if column not in columns:
            continue
        type_values = pd.Series(
            [
                std_type.get(column) if isinstance(std_type, dict) else None
                for std_type in std_type_of_row
            ],
            rows.index,
            dtype=object,
        )
        cells = _column_cells(rows, column)
        filled = _are_blank(cells) & ~_are_blank(type_values)
        if filled.any():
            rows[column] = pd.Series(np.where(filled, type_values, cells), rows.index, dtype=object)
            findings.note(name, rows[filled], f"A missing {column} is taken from the standard type")
    return rows


def _std_types(raw_net: RawNet, name: str) -> dict[str | None, object]:
    """pandapower's standard types of lines or transformers, overridden by the net's."""
    library = _library_std_types()[name]
    net_types = raw_net.get("std_types")
    if isinstance(net_types, dict) and isinstance(net_types.get(name), dict):
        return library | net_types[name]
    return library


def _column_cells(rows: pd.DataFrame, column: str) -> np.ndarray:
    return rows[column].to_numpy() if column in rows else np.full(len(rows), None)


def _are_blank(cells: np.ndarray | pd.Series) -> np.ndarray:
    return np.array([is_blank(cell) for cell in cells], dtype=bool)


def _typed_table(
    name: str,
    rows: pd.DataFrame,
    columns: dict[str, Column],
    buses: pd.DataFrame | None,
    findings: Findings,
) -> pd.DataFrame:
    """`columns` with their types and defaults. An invalid row is dropped if out of service."""
    in_use = _in_service(rows) | (name in ("bus", "switch"))
    incomplete = np.zeros(len(rows), dtype=bool)
    typed: dict[str, pd.Series | np.ndarray] = {}
    for key, column in columns.items():
        cells = _column_cells(rows, key)
        if column.kind == "text":
            typed[key] = pd.Series([as_text(cell) for cell in cells], rows.index, dtype=object)
            continue
        values, blank = _parse_numbers(cells, key, column)
        invalid = ~blank & ~_is_allowed(values, column, buses)
        if invalid.any():
            examples = first_few(dict.fromkeys(f"{cell!r:.30}" for cell in cells[invalid & in_use]))
            cause = f"should be {column.expected}, not {examples}"
            findings.refuse(name, rows[invalid & in_use], cause, key)
        if blank.any() and column.required:
            findings.refuse(name, rows[blank & in_use], "is missing", key)
        elif blank.any() and key in rows and key.startswith(_NOTED_IF_BLANK):
            findings.note(name, rows[blank & in_use], f"A blank {key} is read as {column.default}")
        incomplete |= invalid | (blank & column.required)
        values[blank | invalid] = np.nan if column.required else column.default
        typed[key] = _as_kind(values, column)
    findings.note(name, rows[incomplete & ~in_use], "Left out, being out of service and incomplete")
    return pd.DataFrame(typed, rows.index)[in_use | ~incomplete].copy()


def _parse_numbers(cells: np.ndarray, key: str, column: Column) -> tuple[np.ndarray, np.ndarray]:
    """The cells as floats, NaN where unreadable, and which of them are blank."""
    parse = as_flag if column.kind == "flag" else as_number
    values = np.array([parse(cell) for cell in cells], float)
    values[np.abs(values) < _SMALLEST] = 0
    blank = _are_blank(cells)
    if key in ("max_i_ka", "in_ka"):
        # An infinite rating is one more way to say that there is none.
        blank |= values == np.inf
    return values, blank


def _is_allowed(values: np.ndarray, column: Column, buses: pd.DataFrame | None) -> np.ndarray:
    if column.kind == "bus" and buses is not None:
        return np.isin(values, buses.index)
    high_enough = values > column.low if column.above_low else values >= column.low
    allowed = high_enough & (values <= column.high) & (np.abs(values) < _MAX_EXACT_INTEGER)
    if column.kind == "whole":
        allowed &= values == np.floor(values)
    return allowed


def _as_kind(values: np.ndarray, column: Column) -> np.ndarray:
    if column.kind == "number":
        return values
    # Where an invalid cell left NaN, -1 lets the remaining checks run.
    whole = np.nan_to_num(values, nan=-1)
    return whole.astype(bool if column.kind == "flag" else "int64")


def _validated_switches(tables: Tables, findings: Findings) -> pd.DataFrame:
    """The switches, without those at elements that are left out."""
    switches = tables["switch"]
    switches = switches.assign(et=[str(kind).lower() for kind in switches["et"]])
    switches = switches[(switches["et"] != "t3") & (switches["bus"] >= 0)]
    unknown = ~switches["et"].isin(_TABLE_OF_SWITCH_TYPE)
    findings.refuse("switch", switches[unknown], "should be b, l or t", "et")
    dangling = pd.Series(False, switches.index)
    for switch_type, name in _TABLE_OF_SWITCH_TYPE.items():
        of_type = (switches["et"] == switch_type) & (switches["element"] >= 0)
        exists = switches["element"].isin(tables[name].index)
        dangling |= of_type & ~exists
        if name != "bus":
            _check_switch_ends(switches[of_type & exists], name, tables[name], findings)
    to_unknown_bus = dangling & (switches["et"] == "b")
    findings.refuse("switch", switches[to_unknown_bus], "is not the index of a bus", "element")
    notice = "Left out, as their line or transformer is not there"
    findings.note("switch", switches[dangling], notice)
    return switches[~dangling].copy()


def _check_switch_ends(
    switches: pd.DataFrame, name: str, branches: pd.DataFrame, findings: Findings
) -> None:
    """A switch must be at an end of its line or transformer wherever the end matters."""
    end_columns = [column for column in branches.columns if column.endswith("_bus")]
    end_buses = branches.loc[switches["element"], end_columns].to_numpy()
    at_neither_end = (end_buses != switches[["bus"]].to_numpy()).all(axis=1)
    current_depends_on_end = is_rated(switches) & (name == "trafo")
    misplaced = at_neither_end & (~switches["closed"] | current_depends_on_end)
    findings.refuse("switch", switches[misplaced], f"is at neither end of its {name}", "bus")


def _check_elements(tables: Tables, findings: Findings) -> None:
    """Finds the problems that involve several columns of a row, or several tables."""
    gens = tables["gen"]
    slacks = tables["ext_grid"]
    cause = "the study cannot model a generator that controls its voltage; make it an sgen"
    findings.refuse("gen", gens[~gens["slack"]], cause)
    if not (slacks["in_service"].any() or gens["slack"].any()):
        findings.add_problem("ext_grid", "none is in service, so nothing supplies the grid")
    trafos = tables["trafo"][tables["trafo"]["in_service"]]
    too_resistive = trafos[trafos["vkr_percent"] >= trafos["vk_percent"]]
    findings.refuse("trafo", too_resistive, "should be below vk_percent", "vkr_percent")
    for name, column in (
        ("trafo", "tap_dependency_table"),
        ("trafo", "tap_dependent_impedance"),
        ("shunt", "step_dependency_table"),
    ):
        rows = tables[name]
        cause = "the study cannot model values that follow a table; enter those of the present step"
        findings.refuse(name, rows[rows["in_service"] & rows[column]], cause, column)
