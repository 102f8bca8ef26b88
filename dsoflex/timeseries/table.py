"""Numeric columns against time, with no meaning attached."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from dsoflex.core.errors import InputProblems
from dsoflex.core.notices import quoted_names
from dsoflex.timeseries.quantities.gap_notices import GapReport
from dsoflex.timeseries.quantities.value_columns import (
    common_unit,
    data_columns,
    is_unit_column,
    stated_unit,
)
from dsoflex.timeseries.settings import (
    HOUR_S,
    MINUTE_S,
    UNITS_PER_KILO,
    MeterFormat,
    ReadContext,
    is_energy,
    setting_hint,
)
from dsoflex.timeseries.sheet.layout import Layout
from dsoflex.timeseries.sheet.layout_detection import read_layout
from dsoflex.timeseries.sheet.number_parsing import NumberColumns
from dsoflex.timeseries.times.resampling import Intervals, format_instant, to_index, to_seconds
from dsoflex.timeseries.times.time_axis import TimeAxis
from dsoflex.timeseries.times.time_columns import read_row_times


class Table:
    """Numeric columns against time, such as scenarios, trajectories or weather.

    Values keep the sign that the file gives them. Make one with `read_table`.
    """

    columns: list[str]
    start: pd.Timestamp
    """The start of the first interval."""
    end: pd.Timestamp
    """The end of the last interval."""
    assumptions: list[str]
    """What the file left open and how it was taken. `resample_kw` adds the unit."""
    notices: list[str]
    """What was left out or changed."""

    def __init__(self, context: ReadContext) -> None:
        self._context = context
        self.assumptions = context.assumptions
        self.notices = context.notices

        layout = read_layout(context)
        times = read_row_times(layout, context)
        candidates = data_columns(layout, times)
        numbers = NumberColumns(layout.cells, candidates)
        names = _numeric_columns(layout, candidates, numbers, context)
        values = numbers.read(names, context)
        self.columns = list(names.values())

        one_group = np.zeros(len(values), np.int64)
        axis = TimeAxis(times, values, one_group, layout.cells.lines, context, metered=False)
        self._zone = axis.zone
        self._stamps_mark_end = axis.stamps_mark_end
        self._has_skipped_hour = axis.has_skipped_hour
        gaps = GapReport(context, axis.zone)
        self._max_gap_s = gaps.max_gap_s
        self._intervals = _intervals(axis, self.columns, gaps, context)

        textual = [column for column in candidates if column not in names]
        units = [column for column in textual if is_unit_column(layout, column)]
        file_unit = common_unit(layout, units[0], context) if units else None
        context.problems.raise_any()
        self._units = [file_unit or stated_unit(layout, numbers, column) for column in names]
        self._textual_names = [layout.names[column] for column in textual if layout.names[column]]
        span_s = np.r_[self._intervals.start_s[0], self._intervals.end_s[-1]]
        self.start, self.end = to_index(span_s, self._zone)

    def resample(
        self,
        index: pd.DatetimeIndex,
        step: pd.Timedelta,
        *,
        amount: bool = False,
        strict: bool = False,
    ) -> pd.DataFrame:
        """[steps, columns] means over the steps that start at `index`, in the file's own units.

        An `amount`, such as litres, is summed instead. Short gaps are interpolated, and steps that
        the file does not cover are an InputError. With `strict`, the file must have exactly these
        steps and no blank.
        """
        values = self._resample(index, step, amount=amount, strict=strict)
        self._check_covered(values, index, strict=strict)
        return pd.DataFrame(values, index, self.columns)

    def resample_kw(
        self, index: pd.DatetimeIndex, step: pd.Timedelta, strict: bool = False
    ) -> pd.DataFrame:
        """[steps, columns] as `resample`, but as mean power in kW, also from columns of energy.

        A column that states no unit is taken to be in kW.
        """
        units = [self._context.format.unit or unit or "kW" for unit in self._units]
        self._context.assume(f"Values are in {' and '.join(sorted(set(units)))}", "unit")
        holds_energy = np.array([is_energy(unit) for unit in units])
        power = self._resample(index, step, amount=False, strict=strict)
        if holds_energy.any():
            energy = self._resample(index, step, amount=True, strict=strict)
            step_hours = step.total_seconds() / HOUR_S
            power = np.where(holds_energy, energy / step_hours, power)
        self._check_covered(power, index, strict=strict)
        power_kw = power / [UNITS_PER_KILO[unit] for unit in units]
        return pd.DataFrame(power_kw, index, self.columns)

    def _resample(
        self, index: pd.DatetimeIndex, step: pd.Timedelta, *, amount: bool, strict: bool
    ) -> np.ndarray:
        intervals = self._intervals
        start_s = to_seconds(index)
        step_s = int(step.total_seconds())
        if intervals.length_is_unknown:
            # A lone row is taken to last one step.
            row_start_s = intervals.start_s - (step_s if self._stamps_mark_end else 0)
            intervals = Intervals(row_start_s, row_start_s + step_s, intervals.values)
        if strict:
            self._check_same_steps(intervals, start_s, step_s)
            return intervals.values.copy()
        intervals = intervals.interpolated(self._max_gap_s, amount=amount)
        return intervals.resample(start_s, start_s + step_s, amount=amount)

    def _check_same_steps(self, intervals: Intervals, start_s: np.ndarray, step_s: int) -> None:
        problems = InputProblems()
        path = self._context.path
        for name in self._textual_names[:10]:
            problems.add(path, f"column '{name}'", "holds no numbers")
        same_starts = np.array_equal(intervals.start_s, start_s)
        same_ends = np.array_equal(intervals.end_s, start_s + step_s)
        if self._has_skipped_hour:
            problems.add(
                path, "time", f"has rows in an hour that the clock skipped in {self._zone}"
            )
        elif not (same_starts and same_ends):
            file_span = self._span_text(intervals.start_s[0], intervals.end_s[-1])
            needed_span = self._span_text(start_s[0], start_s[-1] + step_s)
            cause = (
                f"has {len(intervals.start_s)} step(s) {file_span}, but "
                f"needs exactly {len(start_s)} of {step_s / MINUTE_S:g} minutes {needed_span}"
            )
            problems.add(path, "time", cause)
        problems.raise_any()

    def _check_covered(self, values: np.ndarray, index: pd.DatetimeIndex, *, strict: bool) -> None:
        """Refuse blanks. Columns whose first blank is in the same step share a message."""
        problems = InputProblems()
        blank = np.isnan(values)
        first_blank = blank.argmax(axis=0)
        for step in np.unique(first_blank[blank.any(axis=0)])[:10]:
            columns = np.flatnonzero(blank[step] & (first_blank == step))
            when = format_instant(to_seconds(index)[step], index.tz)
            cause = f"has no value for the step at {when}"
            if not strict:
                file_span = self._span_text(self._intervals.start_s[0], self._intervals.end_s[-1])
                cause += (
                    f"; the file runs {file_span}, "
                    f"and gaps over {self._max_gap_s / MINUTE_S:g} minutes are not filled "
                    f"(for longer ones, {setting_hint('max_gap_minutes')})"
                )
            where = f"column {quoted_names([self.columns[column] for column in columns], 3)}"
            problems.add(self._context.path, where, cause)
        problems.raise_any()

    def _span_text(self, start_s: int, end_s: int) -> str:
        return f"from {format_instant(start_s, self._zone)} to {format_instant(end_s, self._zone)}"


def read_table(path: Path | str, format: MeterFormat) -> Table:
    """Read the numeric columns of a CSV or xlsx file, with their signs and units as written.

    Raises InputError with the problems that it finds.
    """
    return Table(ReadContext(Path(path), format))


def _numeric_columns(
    layout: Layout, columns: list[int], numbers: NumberColumns, context: ReadContext
) -> dict[int, str]:
    """The name of each column that holds any number."""
    if layout.from_day_rows:
        columns = columns[-1:]
    names = {column: layout.name(column) for column in columns if numbers.number_count(column)}
    if not names:
        raise context.error("", "has no column of numbers beside the time")
    textual = [
        layout.names[column] for column in columns if column not in names and layout.names[column]
    ]
    if textual:
        context.notice(f"Left out the columns without numbers: {quoted_names(textual)}")
    if repeated := [name for name, count in Counter(names.values()).items() if count > 1]:
        context.add_problem("header", f"more than one column is named {quoted_names(repeated)}")
    return names


def _intervals(
    axis: TimeAxis, names: list[str], gaps: GapReport, context: ReadContext
) -> Intervals:
    """All rows in the order of time, with blank rows in the gaps, which are reported."""
    rows = next(axis.row_groups([0]), None)
    if rows is None:
        raise context.error("", f"has only times that the clock skipped in {axis.zone}")
    gaps.add_steps(rows.intervals)
    intervals = rows.intervals.with_blank_gaps(gaps.max_gap_s)
    gaps.add_gaps(intervals, [f"'{name}'" for name in names])
    gaps.write()
    return intervals
