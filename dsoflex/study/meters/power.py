"""From the values in a meter file to each home's channels in kW."""

from collections import defaultdict
from datetime import UTC
from typing import NamedTuple

import numpy as np

from dsoflex.study.meters import words
from dsoflex.study.meters.format import CHANNELS, KILO, Reading, setting
from dsoflex.study.meters.gaps import GapReport
from dsoflex.study.meters.intervals import DAY, MINUTE, Intervals, on_common_steps, shown
from dsoflex.study.meters.timeline import Series

_NOISE_KW = 0.05
"""An inverter's own use at night, or a meter's error around zero, stays below this."""
_IMPLAUSIBLE_KW = 1000


class Source(NamedTuple):
    """A column or register of one home."""

    name: str
    home: str
    channel: str
    unit: str

    def __str__(self) -> str:
        own = self.home == "home" or self.home in self.name
        return f"'{self.name}'" + ("" if own else f" of '{self.home}'")


def in_kw(series: Series, column: int, source: Source, reading: Reading) -> Intervals:
    rows = series.rows._replace(values=series.rows.values[:, [column]] / (1 / KILO[source.unit]))
    if rows.start[0] == rows.end[0]:
        cause = "has one row, so its length is not known; add a column 'minutes'"
        reading.fault(str(source), cause)
        return rows
    if source.unit.endswith("h"):
        if _is_counter(rows, source, reading):
            rows = _differences(series.stamps, rows, source, reading)
        rows = rows._replace(values=rows.values / rows.hours)
    elif reading.format.readings == "cumulative":
        reading.fault(
            str(source), f"a cumulative count cannot be in {source.unit}; {setting('unit')}"
        )
    return rows


def _is_counter(rows: Intervals, source: Source, reading: Reading) -> bool:
    if reading.format.readings:
        return reading.format.readings == "cumulative"
    values = rows.values[~np.isnan(rows.values)]
    change = np.diff(values)
    rises, falls = (change > 0).sum(), (change < 0).sum()
    named = words.COUNTER.found_in(source.name) or ".8." in source.name
    if len(values) < 2 or falls > rises / 20 or values.max() <= 0:
        return False
    # Read as one interval's energy, the count would be far more power than its rise is.
    towering = np.median(values) > max(50 * np.abs(np.median(change)), 50 * rows.hours.mean())
    if named or (towering and not falls):
        reading.assume("Values that only rise are a meter's count at each stamp", "readings")
        return True
    if towering or (rises >= 24 and rows.end[-1] - rows.start[0] > DAY and falls <= rises / 200):
        cause = "the values keep rising, as a meter's count does; "
        reading.fault(str(source), cause + setting("readings", "cumulative or interval"))
    return False


def _differences(
    stamps: np.ndarray, rows: Intervals, source: Source, reading: Reading
) -> Intervals:
    """The energy between counts. Over a short gap it is known, and over a long one left out."""
    known = ~np.isnan(rows.values[:, 0])
    if known.sum() < 2:
        return rows._replace(values=np.full_like(rows.values, np.nan))
    stamps, energy = stamps[known], np.diff(rows.values[known], axis=0)
    if (energy < 0).any():
        when = shown(stamps[1:][energy[:, 0] < 0][0], UTC)
        reading.fault(
            str(source),
            f"the count falls at {when}; split the file there, or {setting('readings')}",
        )
    missing = np.diff(stamps) - (rows.end - rows.start)[known][:-1]
    energy[missing > reading.format.max_gap_minutes * MINUTE] = np.nan
    return Intervals(stamps[:-1], stamps[1:], energy)


def home_power(
    parts: list[tuple[Source, Intervals]], gaps: GapReport, reading: Reading
) -> tuple[list[str], Intervals]:
    """A home's channels, and their power with short gaps filled and long ones left out."""
    rows = on_common_steps([part for _, part in parts])
    columns = defaultdict(list)
    for column, (source, _) in enumerate(parts):
        if not np.isnan(rows.values[:, column]).all():
            columns[source.channel].append(column)
    if not columns:
        return [], rows
    sources = [parts[found[0]][0] for found in columns.values()]
    added = [_added(rows.values[:, found]) for found in columns.values()]
    signed = [
        _with_usual_sign(rows, *pair, gaps, reading) for pair in zip(added, sources, strict=True)
    ]
    rows = rows._replace(values=np.column_stack(signed)).with_blank_gaps(gaps.longest)
    gaps.add_gaps(rows, list(map(str, sources)))
    power = dict(zip(columns, rows.filled(gaps.longest).values.T, strict=True))
    if (net := power.pop("net", None)) is not None:
        power = {"import": np.maximum(net, 0), "export": np.maximum(-net, 0)} | power
    channels = [channel for channel in CHANNELS if channel in power]
    # Adding zero turns -0.0 into 0.0.
    values = np.column_stack([power[channel] for channel in channels]) + 0.0
    kept = ~np.isnan(values).all(axis=1)
    return channels, Intervals(rows.start[kept], rows.end[kept], values[kept])


def _added(values: np.ndarray) -> np.ndarray:
    """The sum of tariffs or phases. A blank is a gap, unless the parts take turns."""
    present = (~np.isnan(values)).sum(axis=1)
    if (present == values.shape[1]).sum() > (present > 0).sum() / 2:
        return values.sum(axis=1)
    return np.where(present > 0, np.nansum(values, axis=1), np.nan)


def _with_usual_sign(
    rows: Intervals, power: np.ndarray, source: Source, gaps: GapReport, reading: Reading
) -> np.ndarray:
    low, high = np.fmin.reduce(power), np.fmax.reduce(power)
    if max(-low, high) > _IMPLAUSIBLE_KW:
        reading.notice(
            f"Some power is over {_IMPLAUSIBLE_KW} kW; if that is wrong, {setting('unit')}"
        )
    if source.channel == "net":
        if not reading.format.net_positive:
            reading.assume("Positive net power is import", "net_positive")
        return -power if reading.format.net_positive == "export" else power
    if source.channel in ("pv", "export") and high <= _NOISE_KW and -low > high:
        reading.assume(
            f"{source.channel.capitalize()} is written with a minus sign, which is dropped"
        )
        power, low = -power, -high
    if low < -_NOISE_KW and len(reading.faults) < 20:
        when = shown(rows.start[np.argmax(power < -_NOISE_KW)], gaps.zone)
        reading.fault(
            str(source),
            f"{source.channel} is negative at {when}; if it is signed power at the meter, "
            f"{setting('quantity', 'net')} or {setting('net_column')}",
        )
    elif low < 0:
        reading.notice(f"Negative {source.channel} of up to {_NOISE_KW} kW is set to zero")
    return np.maximum(power, 0)
