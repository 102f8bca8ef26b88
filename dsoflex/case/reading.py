"""Reading a case from TOML, with changes laid over it."""

import copy
import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from datetime import date, time
from pathlib import Path
from typing import Any

from dsoflex.core.bundle import CASES
from dsoflex.core.errors import InputProblems, bad_input, suggestion
from dsoflex.core.settings import read_text

CaseSource = str | Path | Mapping[str, Any]
"""A case file, the name of a bundled case, or a dictionary with a case file's keys."""


def bundled_cases() -> dict[str, Path]:
    """The file of each case that comes with the package, in the order of their names."""
    paths = sorted(CASES.glob("*.toml"), key=lambda path: path.stem)
    return {path.stem: path for path in paths}


def read_toml(path: Path) -> dict[str, Any]:
    """The unchecked keys of a case or home file. A newer format is refused."""
    text = read_text(path)
    try:
        data = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise bad_input(path, "", f"is not valid TOML: {error}") from None
    version = data.get("format_version")
    if isinstance(version, int) and version > 1:
        raise bad_input(path, "format_version", f"{version} needs a newer dsoflex")
    return data


def case_data(
    case: CaseSource, changes: Mapping[str, Any] | None = None
) -> tuple[dict[str, Any], str, Path]:
    """The case's unchecked keys, its name for messages, and the folder that its paths start at.

    `changes` are dotted keys and their new values, such as `{"limits.max_vm_pu": 1.05}`.
    """
    if isinstance(case, Mapping):
        data = copy.deepcopy(dict(case))
        source = "case"
        folder = Path.cwd()
    else:
        path = _find_case_file(str(case))
        data = {"name": path.stem} | read_toml(path)
        source = str(case)
        folder = path.parent
    problems = InputProblems()
    for key, value in (changes or {}).items():
        with problems.gather():
            _set_dotted_key(data, key, value, source)
    problems.raise_any()
    return data, source, folder


def parse_changes(assignments: Iterable[str], flag: str = "--set") -> dict[str, Any]:
    """The `KEY=VALUE` texts of a flag as a dictionary."""
    problems = InputProblems()
    changes = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            example = ", such as limits.max_vm_pu=1.05" if flag == "--set" else ""
            problems.add(flag, assignment, f"should be KEY=VALUE{example}")
        changes[key] = parse_value(text)
    problems.raise_any()
    return changes


def parse_value(text: str) -> Any:
    """The TOML value that `text` spells, or else the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _find_case_file(case: str) -> Path:
    bundled = bundled_cases()
    if Path(case).is_file():
        return Path(case)
    if case not in bundled:
        hint = suggestion(case, bundled) or f"; the bundled ones are {', '.join(bundled)}"
        raise bad_input(case, "", f"is neither a file nor a bundled case{hint}")
    return bundled[case]


def _set_dotted_key(data: dict[str, Any], key: str, value: object, source: str) -> None:
    """Sets a value, making tables on the way to it. `false` in place of a table removes it."""
    *parents, leaf = _split_dotted_key(key)
    # In an override, false must stay, or the home would get its group's table back.
    inside_override = len(parents) > 1 and parents[0] == "overrides"
    removes_table = value is False and not inside_override
    table: Any = data
    try:
        for part in parents:
            table = table[int(part)] if isinstance(table, list) else table.setdefault(part, {})
        if isinstance(table, list):
            table[int(leaf)] = copy.deepcopy(value)
        elif removes_table and isinstance(table, dict) and isinstance(table.get(leaf), dict):
            del table[leaf]
        else:
            table[leaf] = copy.deepcopy(value)
    except (AttributeError, IndexError, TypeError, ValueError):
        raise bad_input(source, key, "cannot be set: the case has no such table or entry") from None


def _split_dotted_key(key: str) -> list[str]:
    """As in TOML, quotes keep a name with dots whole."""
    try:
        table = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        return key.split(".")
    parts = []
    while isinstance(table, dict):
        part, table = next(iter(table.items()))
        parts.append(part)
    return parts


def with_seed(changes: Mapping[str, Any] | None, seed: int | None) -> Mapping[str, Any] | None:
    """The changes to a case, with the seed among them if one is given."""
    return changes if seed is None else {**(changes or {}), "seed": seed}


def as_toml(value: object) -> str:
    """A value on one line, as a case file or `--set` takes it."""
    if hasattr(value, "tolist"):  # numpy's numbers and arrays
        value = value.tolist()
    if isinstance(value, Mapping):
        entries = [f"{as_toml(k)}={as_toml(v)}" for k, v in value.items() if v is not None]
        return "{" + ",".join(entries) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(as_toml, value)) + "]"
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int | float):
        return str(value).lower()
    return json.dumps(str(value), ensure_ascii=False)


def as_toml_key(name: str) -> str:
    """In quotes unless TOML takes it bare."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else as_toml(name)
