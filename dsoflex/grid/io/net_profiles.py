"""The SimBench profiles that a net carries in `net.profiles`."""

import numpy as np
import pandas as pd

from dsoflex.core.notices import first_few
from dsoflex.grid.io.findings import Findings
from dsoflex.grid.io.pandapower_files import RawNet
from dsoflex.grid.model.profiles import PROFILE_YEAR, Factors, Profiles, factors_in

GENERATION_SUFFIX = " generation"
"""Marks a generation profile that has the same name as a load profile."""


def net_profiles(raw_net: RawNet, findings: Findings) -> Profiles:
    """The net's usable profiles, together with the bundled ones."""
    tables = raw_net.get("profiles")
    if not isinstance(tables, dict):
        return Profiles()
    profiles: dict[str, Factors] = {}
    # Loads come first: SimBench names the load and the generation of a whole grid alike.
    for key in sorted(tables, key=lambda key: key != "load"):
        table = tables[key]
        if isinstance(table, pd.DataFrame) and len(table) and table.shape[1] > 1:
            for name, factors in _validated_factors(f"{key!s:.30}", table, findings).items():
                unique_name = name + GENERATION_SUFFIX if name in profiles else name
                profiles[unique_name] = factors
    return Profiles(profiles)


def _validated_factors(key: str, table: pd.DataFrame, findings: Findings) -> dict[str, Factors]:
    table = table.rename(columns=str)
    if len(table) != len(PROFILE_YEAR) or not table.columns.is_unique or not _starts_in_2016(table):
        findings.notices.append(
            f"The profile table {key!r} is not read: it is not SimBench's year 2016 in quarters of "
            "an hour."
        )
        return {}
    numbers = table.drop(columns="time", errors="ignore").apply(pd.to_numeric, errors="coerce")
    is_complete = np.isfinite(numbers.to_numpy(float)).all(axis=0)
    if not is_complete.all():
        names = first_few(map(repr, numbers.columns[~is_complete]))
        cause = f"have values that are blank or not numbers: {names}"
        findings.add_problem(f"profiles.{key}", cause)
        return {}
    return factors_in(numbers)


def _starts_in_2016(table: pd.DataFrame) -> bool:
    first_time = str(table["time"].iloc[0] if "time" in table else table.index[0])
    # A date that went through JSON is in milliseconds.
    return first_time.startswith(("01.01.2016", "2016-01-01", "1451606400", "1451602800"))
