"""The home, the channel and the unit of every series in a meter file."""

from collections import Counter, defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dsoflex.core.notices import quoted_names
from dsoflex.core.size_limits import MAX_HOMES
from dsoflex.timeseries import vocabulary
from dsoflex.timeseries.quantities.channels import Role, assign_roles
from dsoflex.timeseries.quantities.home_evidence import Flow, HomeEvidence
from dsoflex.timeseries.quantities.label_columns import Labels, MeterColumns
from dsoflex.timeseries.quantities.restatements import Restatement
from dsoflex.timeseries.quantities.sources import Source
from dsoflex.timeseries.quantities.value_columns import common_unit, stated_unit
from dsoflex.timeseries.settings import ReadContext, setting_hint
from dsoflex.timeseries.sheet.layout import Layout
from dsoflex.timeseries.sheet.number_parsing import NumberColumns
from dsoflex.timeseries.times.time_columns import RowTimes

_UNNAMED_HOME = "home"


class SeriesInfo(NamedTuple):
    """What one column or register of one home holds."""

    name: str
    home: str
    channel: str
    unit: str
    is_guessed: bool
    """Nothing in the file or the settings tells the channel."""

    def __str__(self) -> str:
        if self.home == _UNNAMED_HOME or self.home in self.name:
            return f"'{self.name}'"
        return f"'{self.name}' of '{self.home}'"


class _Candidate(NamedTuple):
    """A column within a group of rows, with what the file states of it."""

    group: int
    column: int
    home: str
    source: Source


def identify_series(
    layout: Layout,
    columns: MeterColumns,
    times: RowTimes,
    numbers: NumberColumns,
    restatements: list[Restatement],
    known_homes: Collection[str],
    context: ReadContext,
) -> dict[int, dict[int, SeriesInfo]]:
    """The series that are of use, by their group of rows and then their column."""
    candidates = _candidates(layout, columns, numbers, restatements, context)
    homes = {labels.home for labels in columns.labels}
    by_name = {candidate.source.name: candidate for candidate in candidates}
    sources = {name: candidate.source for name, candidate in by_name.items()}

    def flow_of(name: str) -> Flow:
        rows = columns.groups == by_name[name].group
        return _flow(numbers.preview(by_name[name].column)[rows], times.stamps.clock_s[rows])

    evidence = HomeEvidence(len(homes) == 1, bool(context.format.quantity), known_homes, flow_of)
    roles = assign_roles(sources, columns.remarks, evidence, context)
    _check_units({name: sources[name].unit for name in roles}, context)
    _check_home_count(homes, roles, context)
    series: dict[int, dict[int, SeriesInfo]] = defaultdict(dict)
    for group, column, row_home, source in candidates:
        role = roles.get(source.name)
        unit = context.format.unit or source.unit or sources[source.name].unit
        if role and unit:
            home = role.home or row_home or _UNNAMED_HOME
            series[group][column] = SeriesInfo(
                source.name, home, role.channel, unit, role.is_guessed
            )
    return series


def _flow(values: np.ndarray, clock_s: np.ndarray) -> Flow:
    """A count shows flow where it changes, and any other column where it is not zero."""
    known = ~np.isnan(values)
    change = np.diff(values[known], prepend=values[known][:1])
    is_count = change.any() and values[known].all() and ((change >= 0).all() or (change <= 0).all())
    is_flowing = (change if is_count else values[known]) != 0
    return Flow(np.unique(clock_s[known][is_flowing]), is_flowing.sum() / max(known.sum(), 1))


def _candidates(
    layout: Layout,
    columns: MeterColumns,
    numbers: NumberColumns,
    restatements: list[Restatement],
    context: ReadContext,
) -> list[_Candidate]:
    sources = _column_sources(layout, columns, numbers, restatements, context)
    candidates = []
    for group, labels in enumerate(columns.labels):
        row_unit = vocabulary.unit_of(labels.unit) or vocabulary.unit_of(labels.register)
        if labels.unit and not row_unit:
            context.notice(
                f"Left out the rows in '{labels.unit:.20}', which is not power or energy"
            )
            continue
        for column, source in sources.items():
            source = source._replace(unit=row_unit or source.unit)
            if labels.register or labels.block:
                name = _series_name(labels, source.name, only_column=len(sources) == 1)
                source = source._replace(name=name, position=0, repeated_header="")
            candidates.append(_Candidate(group, column, labels.home, source))
    return candidates


def _column_sources(
    layout: Layout,
    columns: MeterColumns,
    numbers: NumberColumns,
    restatements: list[Restatement],
    context: ReadContext,
) -> dict[int, Source]:
    header_uses = Counter(map(layout.name, columns.value_columns))
    # A count that names a channel is kept if it alone does.
    restated = {
        column
        for column, original, *_ in restatements
        if vocabulary.channel_of(layout.names[column])
        in (None, vocabulary.channel_of(layout.names[original]))
    }
    sources = {}
    for column in columns.value_columns:
        header = layout.name(column)
        position = int(layout.cells.positions[column])
        unit = stated_unit(layout, numbers, column)
        if column in columns.unit_columns:
            unit = common_unit(layout, columns.unit_columns[column], context) or unit
        is_repeated = header_uses[header] > 1
        sources[column] = Source(
            name=f"{header} (column {position})" if is_repeated else header,
            unit=unit,
            position=0 if str(position) in header_uses else position,
            repeated_header=header if is_repeated else "",
            is_restated=column in restated,
        )
    return sources


def _series_name(labels: Labels, header: str, *, only_column: bool) -> str:
    """What a series is called: by its block and register, and its column if that says more."""
    label = f"{labels.block} {labels.register}".strip()
    header_adds_channel = vocabulary.channel_of(header) and not vocabulary.channel_of(label)
    if only_column and (labels.block or not header_adds_channel):
        return label
    return f"{label} {header}"


def _check_units(units: dict[str, str | None], context: ReadContext) -> None:
    in_file = sorted({unit for unit in units.values() if unit})
    if in_settings := context.format.unit:
        if set(in_file) - {in_settings}:
            context.notice(
                f"The file says {' and '.join(in_file)}, but the unit is set to {in_settings}"
            )
    elif without_unit := [name for name, unit in units.items() if not unit]:
        hint = setting_hint("unit", "W, kW, Wh or kWh")
        context.add_problem(quoted_names(without_unit, 3), f"no unit is stated; {hint}")
    else:
        context.assume(f"Values are in {' and '.join(in_file)}, as the file says", "unit")


def _check_home_count(
    homes_in_rows: set[str], roles: dict[str, Role], context: ReadContext
) -> None:
    homes_in_names = {role.home for role in roles.values()}
    count = max(len(homes_in_rows), len(homes_in_names))
    if count > MAX_HOMES:
        raise context.error("", f"has {count:,} homes; the limit is {MAX_HOMES:,}")
