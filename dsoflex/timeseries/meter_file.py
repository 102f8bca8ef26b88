"""Meter files: load, PV, import and export of one home or many."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from dsoflex.core.notices import quoted_names
from dsoflex.timeseries.quantities.gap_notices import GapReport
from dsoflex.timeseries.quantities.home_power import HomePower, home_power
from dsoflex.timeseries.quantities.label_columns import classify_columns
from dsoflex.timeseries.quantities.plausibility import (
    check_load_beside_pv,
    check_mean_power,
    with_daylight_as_export,
)
from dsoflex.timeseries.quantities.restatements import (
    find_restatements,
    read_values,
    with_edge_from_count,
)
from dsoflex.timeseries.quantities.series_info import SeriesInfo, identify_series
from dsoflex.timeseries.quantities.to_kw import MeterSeries, PowerSeries, to_kw
from dsoflex.timeseries.quantities.value_columns import data_columns
from dsoflex.timeseries.settings import CHANNELS, MINUTE_S, MeterFormat, ReadContext
from dsoflex.timeseries.sheet.layout_detection import read_layout
from dsoflex.timeseries.sheet.number_parsing import NumberColumns
from dsoflex.timeseries.times.resampling import Intervals, to_index, to_seconds
from dsoflex.timeseries.times.time_axis import TimeAxis
from dsoflex.timeseries.times.time_columns import read_row_times

_CLEAN_HEADER = re.compile(r"time,(home,)?minutes(,(load|pv|import|export)_kw)+")


@dataclass(frozen=True)
class MeterFile:
    """A meter file as it was read: mean power in kW over each interval, never negative."""

    homes: dict[str, pd.DataFrame]
    """Per home, indexed by each interval's start: its length in `minutes`, and then those of
    `load_kw`, `pv_kw`, `import_kw` and `export_kw` that the file has.

    A long gap has no rows, or NaN if another channel has values there.
    """
    assumptions: list[str]
    """What the file left open and how it was taken, with the setting that overrides it."""
    notices: list[str]
    """What was left out or changed."""

    def totals(self) -> pd.DataFrame:
        """One row per home: `home`, the `start` and `end` of its data, and `load_kwh` and so on."""
        rows = []
        for home, frame in self.homes.items():
            minutes = frame["minutes"].to_numpy()
            end = frame.index[-1] + pd.Timedelta(minutes=minutes[-1])
            energy_kwh = {
                f"{name}h": np.nansum(frame[name].to_numpy() * minutes) / 60
                for name in frame.columns[1:]
            }
            rows.append({"home": home, "start": frame.index[0], "end": end, **energy_kwh})
        return pd.DataFrame(rows)

    def clean(self) -> pd.DataFrame:
        """The file in the plain form that reads back with no setting; write it with `write_csv`.

        Its columns are `time`, `home` if there are several, `minutes`, and the channels in kW.
        """
        frame = pd.concat(self.homes, names=["home"]).reset_index()
        labels = ["time", "home"] if len(self.homes) > 1 else ["time"]
        channels = [f"{name}_kw" for name in CHANNELS if f"{name}_kw" in frame]
        return frame[[*labels, "minutes", *channels]]

    def resample(self, home: str, index: pd.DatetimeIndex, step: pd.Timedelta) -> pd.DataFrame:
        """[steps, channels] a home's mean kW in the steps that start at `index`.

        The resampling keeps energy. A step that the data does not wholly cover is NaN.
        """
        frame = self.homes[home]
        table = frame.to_numpy(float)
        start_s = to_seconds(frame.index)
        length_s = np.rint(table[:, 0] * MINUTE_S).astype(int)
        intervals = Intervals(start_s, start_s + length_s, table[:, 1:])
        power_kw = intervals.resample(to_seconds(index), to_seconds(index + step))
        return pd.DataFrame(power_kw, index, frame.columns[1:])


def read_meter(
    path: Path | str, format: MeterFormat, known_homes: Collection[str] = ()
) -> MeterFile:
    """Read a meter file as mean power in kW, whatever its unit and layout.

    Signed net power is split into import and export, and short gaps are interpolated. A home that
    the file does not name is called `home`. A column named as one of the `known_homes`, such as
    those of a study, shows that the columns are homes.

    Raises InputError with the problems that it finds.
    """
    context = ReadContext(Path(path), format)
    layout = read_layout(context, metered=True)
    times = read_row_times(layout, context)
    numbers = NumberColumns(layout.cells, data_columns(layout, times))
    columns = classify_columns(layout, times, numbers, context)
    restatements = find_restatements(layout, columns, times, numbers)
    infos: dict[int, dict[int, SeriesInfo]] = {}
    # Read on after a problem here, so that any with the times is reported together with it.
    with context.problems.gather():
        infos = identify_series(
            layout, columns, times, numbers, restatements, frozenset(known_homes), context
        )
    used_columns = sorted({column for by_column in infos.values() for column in by_column})
    values = read_values(used_columns, restatements, layout, numbers, context)
    times = with_edge_from_count(times, used_columns, restatements, layout)
    axis = TimeAxis(times, values, columns.groups, layout.cells.lines, context, metered=True)
    context.problems.raise_any()

    gaps = GapReport(context, axis.zone)
    all_power = to_kw(_split_into_series(axis, infos, used_columns, gaps), context)
    context.problems.raise_any()
    all_power = with_daylight_as_export(all_power, axis.zone, context)
    # A clean file was checked when it was written.
    if not _CLEAN_HEADER.fullmatch(",".join(layout.names)):
        for series in all_power:
            check_mean_power(series, context)
    context.problems.raise_any()
    homes = _power_by_home(all_power, gaps, context)
    for home in homes.values():
        check_load_beside_pv(home, context)
    gaps.write()
    context.problems.raise_any()
    return MeterFile(_frames(homes, axis.zone, context), context.assumptions, context.notices)


def _split_into_series(
    axis: TimeAxis,
    infos: dict[int, dict[int, SeriesInfo]],
    used_columns: list[int],
    gaps: GapReport,
) -> list[MeterSeries]:
    position_of = {column: position for position, column in enumerate(used_columns)}
    all_series = []
    for rows in axis.row_groups(infos):
        gaps.add_steps(rows.intervals)
        for column, info in infos[rows.group].items():
            all_series.append(MeterSeries.from_rows(info, rows, position_of[column]))
    return all_series


def _power_by_home(
    all_power: list[PowerSeries], gaps: GapReport, context: ReadContext
) -> dict[str, HomePower]:
    series_by_home = defaultdict(list)
    for series in all_power:
        series_by_home[series.info.home].append(series)
    return {home: home_power(parts, gaps, context) for home, parts in series_by_home.items()}


def _frames(
    homes: dict[str, HomePower], zone: tzinfo, context: ReadContext
) -> dict[str, pd.DataFrame]:
    frames = {}
    for home, (channels, power_kw) in homes.items():
        if channels:
            table = np.column_stack([power_kw.length_s / MINUTE_S, power_kw.values])
            names = ["minutes", *(f"{channel}_kw" for channel in channels)]
            frames[home] = pd.DataFrame(table, to_index(power_kw.start_s, zone), names)
    if not frames:
        raise context.error("", "has no readings")
    if empty := [home for home in homes if home not in frames]:
        context.notice(f"Left out the homes without readings: {quoted_names(empty)}")
    return frames
