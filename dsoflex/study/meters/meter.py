"""Meter files: load, PV, import and export of one home or many."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dsoflex.study.meters.format import CHANNELS, MeterFormat
from dsoflex.study.meters.intervals import MINUTE, Intervals, seconds
from dsoflex.study.meters.table import read_table


@dataclass(frozen=True)
class MeterFile:
    """A meter file as it was read."""

    homes: dict[str, pd.DataFrame]
    """Per home: `minutes` and its channels in kW, indexed by each interval's start.

    A long gap has no rows, or NaN if another channel has values there.
    """
    assumptions: list[str]
    notices: list[str]

    def totals(self) -> pd.DataFrame:
        """One row per home: `home`, the `start` and `end` of its data, and kWh per channel."""
        rows = [
            {
                "home": home,
                "start": frame.index[0],
                "end": frame.index[-1] + pd.Timedelta(minutes=frame["minutes"].iloc[-1]),
                **{
                    f"{name}h": np.nansum(frame[name].to_numpy() * frame["minutes"].to_numpy()) / 60
                    for name in frame.columns[1:]
                },
            }
            for home, frame in self.homes.items()
        ]
        return pd.DataFrame(rows)

    def clean(self) -> pd.DataFrame:
        """The file in the plain form that reads back with no setting; write it with `write_csv`."""
        frame = pd.concat(self.homes, names=["home"]).reset_index()
        channels = [f"{name}_kw" for name in CHANNELS if f"{name}_kw" in frame]
        return frame[["time", *["home"] * (len(self.homes) > 1), "minutes", *channels]]

    def on(self, home: str, index: pd.DatetimeIndex, step: pd.Timedelta) -> pd.DataFrame:
        """A home's mean kW in the steps that start at `index`; NaN where it has no data."""
        frame = self.homes[home]
        start, values = seconds(frame.index), frame.to_numpy(float)
        rows = Intervals(start, start + np.rint(values[:, 0] * MINUTE).astype(int), values[:, 1:])
        return pd.DataFrame(
            rows.over(seconds(index), seconds(index + step)), index, frame.columns[1:]
        )


def read_meter(path: Path | str, format: MeterFormat) -> MeterFile:
    table = read_table(path, format)
    step = pd.Timedelta(minutes=15)
    index = pd.date_range(table.start, table.end, freq=step, inclusive="left", name="time")
    frame = table.power_on(index, step).drop(columns="minutes", errors="ignore")
    if set(frame) <= {f"{name}_kw" for name in CHANNELS}:
        homes = {"home": frame}
    else:
        homes = {name: frame[name].to_frame("load_kw") for name in frame}
    for rows in homes.values():
        rows.insert(0, "minutes", 15)
    return MeterFile(homes, [], [])
