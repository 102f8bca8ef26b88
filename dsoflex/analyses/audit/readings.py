"""The measured net power of a study's homes, from a meter file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsoflex.core.errors import bad_input
from dsoflex.core.horizon import Horizon
from dsoflex.core.notices import quoted_names
from dsoflex.timeseries import MeterFile


class Readings(NamedTuple):
    """A meter file on the homes and steps of a study."""

    net_kw: np.ndarray
    """[home, step], positive into the home; NaN where nothing was measured."""
    reading_of_step: np.ndarray
    """[home, step]: the number of the reading that the step lies in."""
    splits_reading: np.ndarray
    """[home, step + 1]: whether a step's start, or the horizon's end, lies within a reading."""
    notices: list[str]


def match_readings(
    meter: MeterFile, path: Path, names: list[str], horizon: Horizon, may_export: np.ndarray
) -> Readings:
    """The readings of the homes `names`. Those that `may_export` [home] need both registers.

    Raises an `InputError` for `path` if the file has nothing on these homes in the horizon.
    """
    label_of = _labels_by_name(meter, path, names)
    times = horizon.index
    net_kw = np.full((len(names), len(times)), np.nan)
    reading_of_step = np.zeros(net_kw.shape, int)
    edges = times.append(times[-1:] + horizon.step)
    splits_reading = np.zeros((len(names), len(edges)), bool)
    lacking_register = []
    for home, name in enumerate(names):
        if name not in label_of:
            continue
        registers = meter.resample(label_of[name], times, horizon.step)
        home_kw = _net_kw(registers, may_export[home])
        if home_kw is None:
            lacking_register.append(name)
        else:
            net_kw[home] = home_kw
        reading_of_step[home] = meter.homes[label_of[name]].index.searchsorted(times, "right")
        splits_reading[home] = _is_within_reading(edges, meter.homes[label_of[name]])
    if np.isnan(net_kw).all():
        spans = meter.totals()
        cause = (
            f"has no net power of the study's homes in its {horizon}; the readings run from "
            f"{spans['start'].min().isoformat()} to {spans['end'].max().isoformat()}"
        )
        raise bad_input(path, "", cause)
    left_out = {
        "Not homes of the study": [name for name in label_of if name not in names],
        "Not in the meter file": [name for name in names if name not in label_of],
        "Not used, as import or export is lacking": lacking_register,
    }
    notices = [f"{reason}: {quoted_names(homes)}." for reason, homes in left_out.items() if homes]
    return Readings(net_kw, reading_of_step, splits_reading, notices)


def _is_within_reading(instants: pd.DatetimeIndex, readings: pd.DataFrame) -> np.ndarray:
    """Whether each instant lies after the start and before the end of one of a home's readings."""
    ends = readings.index + pd.to_timedelta((60 * readings["minutes"]).round().to_numpy(), "s")
    last_begun = readings.index.searchsorted(instants, "left") - 1
    return (last_begun >= 0) & (ends[last_begun] > instants)


def _labels_by_name(meter: MeterFile, path: Path, names: list[str]) -> dict[str, str]:
    """Each label in the file, under the name that a study would give that home."""
    label_of = {" ".join(label.split()): label for label in meter.homes}
    # A file of one unnamed home fits a study of one home.
    if len(names) == 1 and list(label_of) == ["home"]:
        return {names[0]: "home"}
    if not label_of.keys() & names:
        in_study = quoted_names(names, 3)
        in_file = quoted_names(label_of, 3)
        raise bad_input(path, "", f"has none of the study's homes ({in_study}), but {in_file}")
    return label_of


def _net_kw(registers: pd.DataFrame, may_export: bool) -> pd.Series | None:
    """Consumption less generation. One register is enough if the home is not meant to export."""
    for inflow, outflow in (("import_kw", "export_kw"), ("load_kw", "pv_kw")):
        if inflow in registers and outflow in registers:
            return registers[inflow] - registers[outflow]
    inflows = [name for name in ("import_kw", "load_kw") if name in registers]
    if inflows and not may_export:
        return registers[inflows[0]]
    return None
