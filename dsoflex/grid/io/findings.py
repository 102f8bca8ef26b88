"""What reading a grid finds: problems that stop the study, and notices that do not."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dsoflex.core.errors import InputProblems
from dsoflex.core.notices import first_few

_ELEMENTS_SHOWN = 5


@dataclass
class Findings:
    """Collects the problems and notices about one grid, so that the user sees them all at once.

    `source` is the file or name that the messages cite. One message covers a group of elements.
    """

    source: str
    problems: InputProblems = field(default_factory=InputProblems)
    notices: list[str] = field(default_factory=list)

    def add_problem(self, where: str, cause: str) -> None:
        """A problem in the table or field `where`."""
        self.problems.add(self.source, where, cause)

    def refuse(self, table: str, rows: pd.DataFrame, cause: str, column: str = "") -> None:
        """A problem with `rows` of `table`, if there are any."""
        if len(rows):
            where = f"{table}.{column}" if column else table
            self.add_problem(where, f"{cause}: {element_list(table, rows)}")

    def note(self, table: str, rows: pd.DataFrame, notice: str) -> None:
        """A notice about `rows` of `table`, if there are any."""
        if len(rows):
            self.notices.append(f"{notice}: {element_list(table, rows)}.")


def power_share(part_kw: np.ndarray, all_kw: np.ndarray) -> str:
    """Such as "16.0 kW, 64% of all load". Both are by site, and positive when consumed."""
    shares = []
    for sign, side in ((1, "load"), (-1, "generation")):
        if side_kw := np.maximum(sign * part_kw, 0).sum():
            share = side_kw / np.maximum(sign * all_kw, 0).sum()
            percent = f"{share:.0%}" if share >= 0.01 else "under 1%"
            shares.append(f"{side_kw:,.1f} kW, {percent} of all {side}")
    return "; ".join(shares) or "0 kW"


def element_list(table: str, rows: pd.DataFrame) -> str:
    """Such as "line 3 'Mill Lane', line 8 and 20 more". Rows of sites carry their own `id`."""
    head = rows.head(_ELEMENTS_SHOWN)
    ids = head["id"] if table == "sites" else [f"{table} {index}" for index in head.index]
    names = head["name"] if "name" in head else [None] * len(head)
    labels = [element_label(element, name) for element, name in zip(ids, names, strict=True)]
    return first_few(labels, most=_ELEMENTS_SHOWN, total=len(rows))


def element_label(element: str, name: object) -> str:
    """Such as "line 3 'Mill Lane'", or "line 3" if it has no name."""
    # The repr keeps control characters in a name away from the terminal.
    return f"{element} {name[:60]!r}" if isinstance(name, str) and name else element


@contextmanager
def library_warnings_silenced() -> Iterator[None]:
    """Keeps the warnings and log lines of other libraries from the user."""
    previous_level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(previous_level)
