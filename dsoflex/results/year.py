"""The results of a year, in memory and as a folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import pandapower as pp
import pandas as pd

from dsoflex.results import store


@dataclass(frozen=True, repr=False)
class YearResults:
    """The outcome of `dsoflex.year`. Each table is also a CSV file; the docs list their columns."""

    _kind: ClassVar[str] = "year"

    summary: dict[str, Any]
    days: pd.DataFrame
    elements: pd.DataFrame
    homes: pd.DataFrame
    weeks: pd.DataFrame
    durations: pd.DataFrame
    network_changes: pd.DataFrame
    network: pp.pandapowerNet
    """The pandapower net as studied, without loads, generators or storage."""
    case: dict[str, Any]
    """The case with every default filled in."""

    def __repr__(self) -> str:
        summary = self.summary
        return f"<YearResults of {summary['name']}: {summary['from']} to {summary['to']}>"


YEAR_FILES = store.file_names(YearResults, "network.json", "power.npz")


def write_year(results: YearResults, folder: Path) -> None:
    """Writes all but `power.npz` and the report."""
    store.write_shared(results, folder, {"network": results.network})


def read_year(folder: str | Path) -> YearResults:
    """The results in a folder that `dsoflex year` wrote."""
    folder = Path(folder)
    parts = store.read_shared(YearResults, folder)
    return YearResults(network=store.read_network(folder, "network", parts["summary"]), **parts)
