"""The results of an appraisal, in memory and as a folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import pandapower as pp
import pandas as pd

from dsoflex.results import store

OPTIONS = (
    *("curtailment", "remedies", "reinforcement"),
    *("flexibility", "envelopes", "flexibility_and_reinforcement"),
)


@dataclass(frozen=True, repr=False)
class AppraisalResults:
    """The outcome of `dsoflex.appraise`. Each table is also a CSV file, which the docs explain."""

    _kind: ClassVar[str] = "appraisal"

    summary: dict[str, Any]
    options: pd.DataFrame
    measures: pd.DataFrame
    stages: pd.DataFrame
    years: pd.DataFrame
    sensitivity: pd.DataFrame
    prices: pd.DataFrame
    networks: dict[str, pp.pandapowerNet]
    """Each option's net in the last stage, without loads, generators or storage."""
    case: dict[str, Any]
    """The case with every default filled in."""

    def __repr__(self) -> str:
        return (
            f"<AppraisalResults of {self.summary['name']}: {self.summary['cheapest']} is cheapest>"
        )


APPRAISAL_FILES = store.file_names(
    AppraisalResults, "power.npz", *(f"networks/{option}.json" for option in OPTIONS)
)


def write_appraisal(results: AppraisalResults, folder: Path) -> None:
    """Writes all but `power.npz` and the report."""
    networks = {f"networks/{option}": net for option, net in results.networks.items()}
    store.write_shared(results, folder, networks)


def read_appraisal(folder: str | Path) -> AppraisalResults:
    """The results in a folder that `dsoflex appraise` wrote."""
    folder = Path(folder)
    parts = store.read_shared(AppraisalResults, folder)
    parts["measures"] = store.read_or_refuse(
        folder / "measures.csv", lambda _: parts["measures"].astype({"index": "Int64"})
    )
    networks = {
        option: store.read_network(folder, f"networks/{option}", parts["summary"])
        for option in OPTIONS
    }
    return AppraisalResults(networks=networks, **parts)
