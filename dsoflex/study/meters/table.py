"""Numeric columns against time, with no meaning attached."""

from pathlib import Path

import numpy as np
import pandas as pd

from dsoflex.errors import bad_input
from dsoflex.study.meters.format import KILO, MeterFormat
from dsoflex.study.meters.intervals import Intervals, seconds


class Table:
    """Numeric columns against time."""

    def __init__(self, path: Path, format: MeterFormat) -> None:
        frame = pd.read_csv(path, index_col=0, float_precision="round_trip")
        index = pd.to_datetime(frame.index, utc="+" in frame.index[0])
        index = index if index.tz else index.tz_localize(format.timezone, ambiguous="infer")
        start = seconds(index)
        step = np.diff(start).min() if len(start) > 1 else 900
        self._path, self._unit = path, format.unit or "kW"
        self._rows = Intervals(start, start + step, frame.to_numpy(float))
        self.columns: list[str] = list(frame.columns)
        self.assumptions: list[str] = []
        self.notices: list[str] = []
        self.start, self.end = index[0], index[-1] + pd.Timedelta(seconds=step)

    def on(
        self,
        index: pd.DatetimeIndex,
        step: pd.Timedelta,
        *,
        amount: bool = False,
        strict: bool = False,
    ) -> pd.DataFrame:
        values = self._rows.over(seconds(index), seconds(index + step), amount=amount)
        if np.isnan(values).any():
            raise bad_input(self._path, "", "does not cover the horizon")
        return pd.DataFrame(values, index, self.columns)

    def power_on(
        self, index: pd.DatetimeIndex, step: pd.Timedelta, strict: bool = False
    ) -> pd.DataFrame:
        energy = self._unit.endswith("h")
        scale = KILO[self._unit] / (step.total_seconds() / 3600 if energy else 1)
        return self.on(index, step, amount=energy, strict=strict) * scale


def read_table(path: Path | str, format: MeterFormat) -> Table:
    return Table(Path(path), format)
