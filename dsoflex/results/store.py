"""The one store of results: a folder with a summary that says its kind, the case, and tables.

A kind of results is a dataclass with `summary`, `case`, and a DataFrame for each CSV file.
"""

import json
from collections.abc import Callable, Collection
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

import pandapower as pp
import pandas as pd

from dsoflex.core.errors import InputError, bad_input
from dsoflex.core.output_folder import check_finished
from dsoflex.core.safe_csv import read_csv, write_csv
from dsoflex.exchange.fields import FORMAT_VERSION
from dsoflex.grid.io.reading import read_grid

_TEXT_COLUMNS = (
    "home",
    "group",
    "name",
    "phase",
    "note",
    "cause",
    "request_id",
    "date",
    "week",
    "part",
    "price",
    "source",
)
"""Columns that stay text even if they look like numbers, such as a home called 007."""

_KINDS = {
    "study": ("a study", "read_results", "schedules.csv"),
    "year": ("a year", "read_year", "days.csv"),
    "appraisal": ("an appraisal", "read_appraisal", "options.csv"),
}
"""Each in words, its reader, and the file that gives it away in results that state no kind."""

_Content = TypeVar("_Content")


def stamp(results_class: Any) -> dict[str, Any]:
    """The keys that every summary starts with."""
    return {"format_version": FORMAT_VERSION, "kind": results_class._kind}


def table_names(results_class: Any) -> list[str]:
    return [entry.name for entry in fields(results_class) if entry.type is pd.DataFrame]


def file_names(results_class: Any, *others: str) -> list[str]:
    """What `write_shared` and the report write, and the `others`."""
    tables = [f"{name}.csv" for name in table_names(results_class)]
    return [*tables, "summary.json", "case.json", "report.html", *others]


def write_shared(results: Any, folder: Path, networks: dict[str, pp.pandapowerNet]) -> None:
    """Writes the summary, the case, the tables, and each of `networks` as NAME.json."""
    for name in table_names(results):
        if len((table := getattr(results, name)).columns):
            write_csv(table, folder / f"{name}.csv")
    for name, net in networks.items():
        (folder / name).parent.mkdir(exist_ok=True)
        pp.to_json(net, str(folder / f"{name}.json"))
    write_json(results.case, folder / "case.json")
    write_json(results.summary, folder / "summary.json")


def kind_of(folder: Path) -> str:
    """`study`, `year` or `appraisal`. Refuses a folder that holds no whole results."""
    check_finished(folder)
    if not (folder / "summary.json").is_file():
        raise bad_input(folder, "", "is not a results folder: it has no summary.json")
    by_files = (kind for kind, (*_, name) in _KINDS.items() if (folder / name).is_file())
    kind = _read_summary(folder).get("kind") or next(by_files, "study")
    if not isinstance(kind, str) or kind not in _KINDS:
        cause = f"{kind!r:.60} is not one that this dsoflex knows"
        raise bad_input(folder / "summary.json", "kind", cause)
    return kind


def read_shared(results_class: Any, folder: Path, optional: Collection[str] = ()) -> dict[str, Any]:
    """The summary, the case and the tables, by name. A missing `optional` table is empty."""
    kind = kind_of(folder)
    if kind != results_class._kind:
        in_words, reader, _ = _KINDS[kind]
        raise bad_input(
            folder, "", f"holds the results of {in_words}; open it with dsoflex.{reader}"
        )
    case = read_or_refuse(folder / "case.json", read_json)
    zone = read_or_refuse(folder / "case.json", lambda _: ZoneInfo(case["horizon"]["timezone"]))
    parts: dict[str, Any] = {"summary": _read_summary(folder), "case": case}
    for name in table_names(results_class):
        path = folder / f"{name}.csv"
        if name in optional and not path.exists():
            parts[name] = pd.DataFrame()
        else:
            parts[name] = read_or_refuse(path, lambda path: _read_table(path, zone))
    return parts


def read_network(folder: Path, name: str, summary: dict[str, Any]) -> pp.pandapowerNet:
    """One that `write_shared` wrote."""
    return read_grid(folder / f"{name}.json", three_phase=summary.get("three_phase")).net


def read_or_refuse(path: Path, reader: Callable[[Path], _Content]) -> _Content:
    """`reader(path)`, with any failure turned into an `InputError` that names the file."""
    try:
        return reader(path)
    except InputError:
        raise
    except OSError as error:
        raise bad_input(path, "", f"cannot be read: {error.strerror}") from None
    except Exception as error:  # noqa: BLE001 - JSON, CSV and zip readers each have their own
        raise bad_input(path, "", f"is damaged ({type(error).__name__}: {error!s:.200})") from None


def read_json(path: Path) -> dict[str, Any]:
    return dict(json.loads(path.read_bytes()))


def _read_summary(folder: Path) -> dict[str, Any]:
    """`summary.json`, unless it is of a format that came later."""
    summary = read_or_refuse(folder / "summary.json", read_json)
    if summary.get("format_version") != FORMAT_VERSION:
        cause = f"{summary.get('format_version')!r} is not one that this dsoflex knows"
        raise bad_input(folder / "summary.json", "format_version", cause)
    return summary


def _read_table(path: Path, timezone: ZoneInfo) -> pd.DataFrame:
    table = read_csv(path, _TEXT_COLUMNS)
    for name in {"time", "worst_time"} & set(table):
        table[name] = pd.to_datetime(table[name], utc=True).dt.tz_convert(timezone)
    return table


def write_json(content: dict[str, Any], path: Path) -> None:
    text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False)
    path.write_text(text + "\n", "utf-8")
