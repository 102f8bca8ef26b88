"""The results of a study, in memory and as a folder."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandapower as pp
import pandas as pd

from dsoflex.core.errors import bad_input
from dsoflex.exchange.files import as_message, file_stem, read_offer
from dsoflex.exchange.messages import Offer, Request, Response
from dsoflex.results import store

SCENARIO_QUANTILES = (0.05, 0.95)
"""The quantiles over the fresh scenarios that `day.csv` gives as `low` and `high`."""
_ROUNDING_KW = 0.001


@dataclass(frozen=True, repr=False)
class Results:
    """The outcome of a study. Power is in kW, positive into the home.

    Each table is also a CSV file of the same name; the docs list their columns.
    """

    _kind: ClassVar[str] = "study"

    summary: dict[str, Any]
    schedules: pd.DataFrame
    violations: pd.DataFrame
    injections: pd.DataFrame
    network_changes: pd.DataFrame
    states: pd.DataFrame
    day: pd.DataFrame
    homes: pd.DataFrame
    meters: pd.DataFrame
    devices: pd.DataFrame
    relief: pd.DataFrame
    rounds: pd.DataFrame
    refusals: pd.DataFrame
    timings: pd.DataFrame
    comparison: pd.DataFrame
    """Empty unless the study was run with `compare`."""
    network: pp.pandapowerNet
    """The pandapower net as studied, without loads, generators or storage."""
    case: dict[str, Any]
    """The case with every default filled in."""
    offers: dict[str, Offer]
    messages: list[Request | Response]
    base_scenarios_kw: np.ndarray
    """Scenarios of each home's base load, [home, scenario, step]. An audit needs them."""
    envelopes: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Empty in results of version 0.1."""

    def __repr__(self) -> str:
        return f"<Results of {self.summary['name']}: {self.summary['status']}>"


FILES = store.file_names(Results, "network.json", "messages.jsonl", "base_scenarios.npz")
"""What a results folder may hold, apart from the offers."""


def write_results(results: Results, folder: Path) -> None:
    """Writes all but the report into an empty folder."""
    store.write_shared(results, folder, {"network": results.network})
    (folder / "offers").mkdir()
    for name, offer in results.offers.items():
        (folder / "offers" / f"{file_stem(name)}.json").write_text(offer.to_json(), "utf-8")
    lines = "".join(message.to_json() + "\n" for message in results.messages)
    (folder / "messages.jsonl").write_text(lines, "utf-8")
    np.savez(folder / "base_scenarios.npz", kw=results.base_scenarios_kw)


def read_results(folder: str | Path) -> Results:
    """The results in a folder that a study wrote."""
    folder = Path(folder)
    parts = store.read_shared(Results, folder, optional=("comparison", "envelopes"))
    offer_paths = [folder / "offers" / f"{file_stem(name)}.json" for name in parts["homes"]["home"]]
    return Results(
        network=store.read_network(folder, "network", parts["summary"]),
        offers={offer.home: offer for offer in map(read_offer, offer_paths)},
        messages=store.read_or_refuse(folder / "messages.jsonl", _read_messages),
        base_scenarios_kw=store.read_or_refuse(folder / "base_scenarios.npz", _read_scenarios),
        **parts,
    )


def envelope_limits_kw(
    results: Results, times: pd.DatetimeIndex, folder: Path
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest net power allowed, each [home, step], positive into the home.

    Raises an `InputError` for `folder` unless every home has both limits at each of `times`.
    """
    path = folder / "envelopes.csv"
    table = results.envelopes
    if table.empty:
        cause = "is missing or empty; run the study again, with homes, in this version of dsoflex"
        raise bad_input(path, "", cause)
    try:
        wanted = pd.MultiIndex.from_product([results.homes["home"], times])
        rows = table.set_index(["home", "time"]).reindex(wanted)
        upper_kw = rows["import_kw"].to_numpy(float)
        lower_kw = -rows["export_kw"].to_numpy(float)
    except (KeyError, ValueError):
        cause = "should have one row for each time and home, with import_kw and export_kw"
        raise bad_input(path, "", cause) from None
    faults = {
        "lacks a limit": ~(np.isfinite(lower_kw) & np.isfinite(upper_kw)),
        "has limits that no power can keep": lower_kw > upper_kw + _ROUNDING_KW,
    }
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            home, time = wanted[is_faulty.argmax()]
            raise bad_input(path, "", f"{fault} for '{home}' at {time.isoformat()}")
    shape = (-1, len(times))
    return np.minimum(lower_kw, upper_kw).reshape(shape), upper_kw.reshape(shape)


def _read_scenarios(path: Path) -> np.ndarray:
    with np.load(path) as arrays:
        return arrays["kw"]


def _read_messages(path: Path) -> list[Request | Response]:
    records = [json.loads(line) for line in path.read_bytes().splitlines()]
    message_classes: dict[str, type[Any]] = {"request": Request, "response": Response}
    return [as_message(message_classes[record["type"]], record, path) for record in records]
