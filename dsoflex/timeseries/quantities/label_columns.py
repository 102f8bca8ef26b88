"""Which columns of a meter file tell its rows' homes, registers and units apart."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsoflex.core.notices import first_few, quoted_names
from dsoflex.core.safe_csv import plain_cell
from dsoflex.core.size_limits import MAX_HOMES
from dsoflex.timeseries import vocabulary
from dsoflex.timeseries.quantities.sources import COLUMN_SETTINGS
from dsoflex.timeseries.quantities.value_columns import (
    data_columns,
    holds_values,
    is_unit_column,
    label_texts,
    own_unit_columns,
    units_in,
)
from dsoflex.timeseries.settings import ReadContext, pasted_setting
from dsoflex.timeseries.sheet.layout import Layout
from dsoflex.timeseries.sheet.number_parsing import NumberColumns, is_number
from dsoflex.timeseries.times.time_columns import RowTimes

# With more than this share of its times repeated, a file holds several series in one column.
_STACKED_SHARE = 0.25


class Labels(NamedTuple):
    """What a group of rows is labelled with; empty where the file has no such column."""

    home: str
    register: str
    unit: str
    block: str
    """Such as `block 2`, if the same times come again further down."""


@dataclass(frozen=True)
class MeterColumns:
    """The part that each column of a meter file plays."""

    value_columns: list[int]
    groups: np.ndarray
    """[rows] each row's position in `labels`."""
    labels: list[Labels]
    remarks: list[str]
    """The titles, and the texts that are the same in every row."""
    unit_columns: dict[int, int]
    """By column of values, unless the unit is among the `labels`."""


def classify_columns(
    layout: Layout, times: RowTimes, numbers: NumberColumns, context: ReadContext
) -> MeterColumns:
    """Tell values from labels, and group the rows that have the same labels."""
    columns = data_columns(layout, times)
    may_hold_values = columns[-1:] if layout.from_day_rows else columns
    numeric = [column for column in may_hold_values if holds_values(layout, numbers, column)]
    others = [column for column in columns if column not in numeric]
    units = [column for column in others if is_unit_column(layout, column)]
    textual = [
        column for column in others if column not in units and _has_labels(layout, numbers, column)
    ]
    home, register, identifiers = _find_label_columns(layout, times, numeric, textual, context)
    unit = _row_unit_column(layout, units, register)
    label_columns = [home, register, unit]

    value_columns = [column for column in numeric if column not in (home, register, *identifiers)]
    if not value_columns:
        raise context.error("", "has no column of numbers beside the time")
    used = {*value_columns, *label_columns, *units}
    unused = [
        layout.names[column] for column in columns if column not in used and layout.names[column]
    ]
    if unused:
        context.assume(f"These columns hold no readings: {quoted_names(unused, 12)}")

    if home is not None:
        _check_homes_are_named(layout, home, context)
    keys = _codes_of(layout, label_columns)
    blocks = _stacked_blocks(layout, [times.stamps.clock_s, *keys], value_columns)
    groups = _group_rows(*keys, blocks)
    labels = _group_labels(layout, groups, label_columns, blocks, context)
    if blocks.any():
        _check_blocks_are_chosen(layout, blocks, value_columns, numbers, context)
    remarks = [text for row in layout.titles for text in row]
    for column in textual:
        if column != home and not layout.varies(column):
            remarks.append(layout.cells.text(0, column))
    unit_columns = own_unit_columns(value_columns, units) if unit is None else {}
    return MeterColumns(value_columns, groups, labels, remarks, unit_columns)


def _has_labels(layout: Layout, numbers: NumberColumns, column: int) -> bool:
    """Under a header with a unit, sentences stand in for readings and label nothing."""
    if vocabulary.unit_of(layout.names[column]):
        return numbers.text_count(column) > 0
    return bool(layout.codes(column).any())


def _row_unit_column(layout: Layout, units: list[int], register: int | None) -> int | None:
    """The file's one column of units, if they may differ from one series of rows to the next."""
    if len(units) != 1:
        return None
    return units[0] if register is not None or len(units_in(layout, units[0])) > 1 else None


def _check_homes_are_named(layout: Layout, home: int, context: ReadContext) -> None:
    if not layout.codes(home).all():
        line = layout.cells.lines[layout.codes(home).argmin()]
        raise context.error(f"line {line}, column '{layout.name(home)}'", "names no home")


def _stacked_blocks(layout: Layout, keys: list[np.ndarray], value_columns: list[int]) -> np.ndarray:
    """[rows] 1, 2, … for the first, second, … block of rows that covers the same times.

    All are 0 unless the blocks hold other values for them, as two pasted exports would not.
    """
    no_blocks = np.zeros(layout.row_count, np.int64)
    if not layout.remark_lines:
        return no_blocks
    block = np.searchsorted(layout.remark_lines, layout.cells.lines)
    values = [layout.codes(column) for column in value_columns]
    repeated_share = _repeated_share(*keys)
    contradicted_share = repeated_share - _repeated_share(*keys, *values)
    if contradicted_share < 0.1 or _repeated_share(*keys, block) > repeated_share / 2:
        return no_blocks
    nth_of_its_time = pd.Series(block).groupby(_group_rows(*keys)).rank(method="dense")
    return nth_of_its_time.groupby(block).transform("max").to_numpy(np.int64)


def _check_blocks_are_chosen(
    layout: Layout,
    blocks: np.ndarray,
    value_columns: list[int],
    numbers: NumberColumns,
    context: ReadContext,
) -> None:
    if any(getattr(context.format, name) for name in (*COLUMN_SETTINGS.values(), "quantity")):
        return
    _, first_rows = np.unique(blocks, return_index=True)
    lines = first_few(map(str, layout.cells.lines[first_rows]))
    column = f" {layout.name(value_columns[0])}" if len(value_columns) > 1 else ""
    # Only a proposal: the block that is least often above zero is likely the export.
    is_positive = pd.Series(numbers.preview(value_columns[0]) > 0)
    by_share = is_positive.groupby(blocks).mean().sort_values().index
    example = pasted_setting(
        import_column=f"block {by_share[-1]}{column}",
        export_column=f"block {by_share[0]}{column}",
    )
    raise context.error(
        "",
        f"has {len(first_rows)} blocks with the same times, from the lines {lines}, and does not "
        f"say what each holds; look at them and name them, perhaps with {example}",
    )


def _find_label_columns(
    layout: Layout, times: RowTimes, numeric: list[int], textual: list[int], context: ReadContext
) -> tuple[int | None, int | None, list[int]]:
    """The columns of the home and the register, and the numeric ones that identify something."""
    home = layout.column_set_by("home_column", context)
    register = layout.column_set_by("register_column", context)
    if register is None:
        candidates = [column for column in textual if column != home]
        register = _register_column(layout, candidates, context)
    identifiers = [column for column in numeric if _is_identifier(layout, column, times)]
    if home is None:
        identifiers = identifiers or _home_number_columns(layout, numeric, textual, times)
        candidates = sorted({*textual, *identifiers} - {register})
        home = _home_column(layout, candidates, register, times)
        if register is None:
            register = _separating_column(layout, candidates, home, times)
        if home is not None and layout.name(home) != "home":
            context.assume(f"The column '{layout.name(home)}' names the home", "home_column")
    return home, register, identifiers


def _codes_of(layout: Layout, columns: list[int | None]) -> list[np.ndarray]:
    return [layout.codes(column) for column in columns if column is not None]


def _group_rows(*keys: np.ndarray) -> np.ndarray:
    """[rows] a number for each row's combination of `keys`, in order of appearance."""
    groups = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        codes, distinct = pd.factorize(key)
        groups, _ = pd.factorize(groups * len(distinct) + codes)
    return groups


def _repeated_share(*keys: np.ndarray) -> float:
    """The share of rows that repeat an earlier row's combination of `keys`."""
    groups = _group_rows(*keys)
    return float(1 - (groups.max() + 1) / len(groups))


def _group_labels(
    layout: Layout,
    groups: np.ndarray,
    columns: list[int | None],
    blocks: np.ndarray,
    context: ReadContext,
) -> list[Labels]:
    """`columns` are those of the home, the register and the unit."""
    group_count = groups.max() + 1
    if group_count > 10 * MAX_HOMES:
        cause = f"has {group_count:,} homes and registers; the limit is {MAX_HOMES:,} homes"
        raise context.error("", cause)

    def label(row: int, column: int | None) -> str:
        return "" if column is None else plain_cell(layout.cells.text(row, column))

    # Groups are numbered as they appear, so each first row raises the running maximum.
    first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(groups), prepend=-1))
    labels = []
    for row in first_rows.tolist():
        home, register, unit = (label(row, column) for column in columns)
        labels.append(Labels(home, register, unit, f"block {blocks[row]}" if blocks[row] else ""))
    return labels


def _names_a_quantity(name: str) -> bool:
    return bool(vocabulary.unit_of(name) or vocabulary.channel_of(name))


def _is_identifier(layout: Layout, column: int, times: RowTimes) -> bool:
    """Whether a column of numbers names homes or meters, unlike `home 1` in a wide file."""
    name = layout.names[column]
    named_as_id = vocabulary.IDENTIFIER.found_in(name)
    if not (named_as_id or vocabulary.HOME.found_in(name)):
        return False
    if _names_a_quantity(name) or vocabulary.is_numbered(name):
        return False
    has_other_columns = len(layout.names) - len(times.columns) > 1
    if name == "home" and _repeated_share(layout.codes(column)) > _STACKED_SHARE:
        return has_other_columns
    if any(is_number(text) and not text.lstrip("'").isdigit() for text in layout.sample(column)):
        return False
    if not layout.varies(column):
        return has_other_columns
    return named_as_id or _repeated_share(times.stamps.clock_s) > _STACKED_SHARE


def _home_number_columns(
    layout: Layout, numeric: list[int], textual: list[int], times: RowTimes
) -> list[int]:
    """At most one column of whole numbers, under any name, of which each comes once at a time."""
    keys = [times.stamps.clock_s, *map(layout.codes, textual)]
    repeated_share = _repeated_share(*keys)
    if repeated_share <= _STACKED_SHARE:
        return []
    for column in numeric[:-1]:
        if _names_a_quantity(layout.names[column]):
            continue
        codes = layout.codes(column)
        # Fewer than twice as many distinct numbers as there are rows at each time.
        few_numbers = len(pd.unique(codes)) * (1 - repeated_share) < 2
        whole_numbers = all(map(str.isdigit, layout.sample(column)))
        if few_numbers and whole_numbers and _repeated_share(*keys, codes) < 0.1:
            return [column]
    return []


def _register_column(layout: Layout, candidates: list[int], context: ReadContext) -> int | None:
    """The leftmost of the columns that look most like a list of registers."""
    requested: set[str] = set()
    for setting in COLUMN_SETTINGS.values():
        if names := getattr(context.format, setting):
            requested.update(map(vocabulary.normalised, [names, *names.split(",")]))
    scores = {}
    for column in candidates:
        name = layout.names[column]
        named_as_register = vocabulary.REGISTER.found_in(name)
        if vocabulary.HOME.found_in(name) and not named_as_register:
            continue
        texts = label_texts(layout, column)
        has_requested = any(vocabulary.normalised(text) in requested for text in texts)
        score = (has_requested, _count_channels(name, texts), named_as_register)
        if any(score):
            scores[column] = score
    if not scores:
        return None
    best = max(scores, key=lambda column: scores[column])
    if layout.name(best) != "register":
        context.assume(f"The column '{layout.name(best)}' names the register", "register_column")
    return best


def _count_channels(column_name: str, texts: list[str]) -> int:
    """How many different channels the texts of a column name."""
    texts = [text for text in texts if not vocabulary.is_other_quantity(text)]
    channels = [channel for channel in map(vocabulary.channel_of, texts) if channel]
    count = len(set(channels))
    # A status like "No consumption" names a channel too, but only in some of its texts.
    mostly_named = 2 * len(channels) > len(texts)
    may_be_status = vocabulary.OTHER_QUANTITY.found_in(column_name) or not mostly_named
    return 0 if count == 1 and may_be_status else count


def _home_column(
    layout: Layout, candidates: list[int], register: int | None, times: RowTimes
) -> int | None:
    """A column that is named for homes, or one that explains the times that the register cannot."""
    named_as_home = [
        column for column in candidates if vocabulary.HOME.found_in(layout.names[column])
    ]
    for column in named_as_home:
        if layout.varies(column):
            return column
    named_as_id = [
        column for column in candidates if vocabulary.IDENTIFIER.found_in(layout.names[column])
    ]
    separating = _separating_column(layout, candidates, register, times)
    if separating is None:
        # The file has one home, which a constant column may name.
        return next(
            (column for column in named_as_home + named_as_id if not layout.varies(column)), None
        )
    if (
        register is not None
        or separating in named_as_id
        or all(map(str.isdigit, layout.sample(separating)))
    ):
        return separating
    return named_as_home[0] if named_as_home else None


def _separating_column(
    layout: Layout, candidates: list[int], known_label: int | None, times: RowTimes
) -> int | None:
    """The column that best tells apart rows of the same time and label, if there are many."""
    varying = [column for column in candidates if column != known_label and layout.varies(column)]
    if not varying:
        return None
    keys = [times.stamps.clock_s, *_codes_of(layout, [known_label])]
    share_before = _repeated_share(*keys)
    if share_before <= _STACKED_SHARE:
        return None
    share_with = {column: _repeated_share(*keys, layout.codes(column)) for column in varying}

    def rank(column: int) -> tuple[float, int]:
        return round(share_with[column], 2), len(pd.unique(layout.codes(column)))

    best = min(varying, key=rank)
    return best if share_with[best] < share_before else None
