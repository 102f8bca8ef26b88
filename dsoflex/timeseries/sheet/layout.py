"""The data rows of a file, with the names of their columns."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dsoflex.core.errors import suggestion
from dsoflex.core.notices import quoted_names
from dsoflex.timeseries import vocabulary
from dsoflex.timeseries.settings import ReadContext
from dsoflex.timeseries.sheet.cells import HEAD_ROWS, Cells
from dsoflex.timeseries.sheet.number_parsing import BLANKS

SAMPLE_SIZE = 12
_FIGURE_WITH_UNIT = re.compile(r"(?i)\d[ ;]*[km]?wh?\b")


@dataclass(frozen=True)
class Layout:
    """A file taken apart into data, header and titles. A column is known by its position."""

    cells: Cells
    """The data rows only."""
    names: list[str]
    """As written; empty where the header has no name."""
    units: list[str]
    """The row of units under the header; empty texts if there is none."""
    titles: list[list[str]]
    """The other rows above the data."""
    date_column: int
    from_day_rows: bool = False
    """Rows of one day each were unfolded: the last two columns are the time and the value."""
    remark_lines: tuple[int, ...] = ()
    """The lines of titles, headers and totals among the data, which divide it into blocks."""

    @property
    def row_count(self) -> int:
        return len(self.cells.codes)

    def name(self, column: int) -> str:
        """What messages and settings call a column, even one without a name."""
        return self.names[column] or f"column {column + 1}"

    def codes(self, column: int) -> np.ndarray:
        """[rows] a number for each cell's text; 0 for an empty cell."""
        return self.cells.codes[:, column]

    def distinct_texts(self, column: int) -> tuple[np.ndarray, list[str]]:
        """Each row's position in the distinct texts of a column, and those texts."""
        text_of_row, codes = pd.factorize(self.codes(column))
        return text_of_row, [self.cells.texts[code] for code in codes.tolist()]

    def sample(self, column: int) -> list[str]:
        """The first few distinct texts of a column, without blanks."""
        codes = pd.unique(self.codes(column)[:HEAD_ROWS])[:SAMPLE_SIZE]
        texts = [self.cells.texts[code] for code in codes]
        return [text for text in texts if text.lower() not in BLANKS]

    def varies(self, column: int) -> bool:
        codes = self.codes(column)
        return bool((codes != codes[0]).any())

    def column_set_by(self, setting: str, context: ReadContext) -> int | None:
        """The column that a setting such as `time_column` gives; None if it is not set."""
        requested = getattr(context.format, setting)
        if requested is None:
            return None
        names = [self.name(column) for column in range(len(self.names))]
        positions = [str(position or "") for position in self.cells.positions]
        if requested and requested in positions and requested not in names:
            return positions.index(requested)
        return names.index(match_name(requested, names, setting, context))

    def title_unit(self) -> str | None:
        """The one unit that the titles state, leaving aside figures like `Contract: 9 kW`."""
        lines = [_FIGURE_WITH_UNIT.sub("", " ; ".join(row)) for row in self.titles]
        texts = [text for line in lines for text in line.split(" ; ")]
        units = set(map(vocabulary.unit_of, texts)) - {None}
        return units.pop() if len(units) == 1 else None


def match_name(requested: str, names: list[str], setting: str, context: ReadContext) -> str:
    """The one of `names` that a setting means, in any letter case."""
    matches = [
        name for name in names if vocabulary.normalised(name) == vocabulary.normalised(requested)
    ]
    if not matches:
        hint = suggestion(requested, names) or f"; it has {quoted_names(names, 12)}"
        raise context.error(setting, f"the file has no '{requested}'{hint}")
    return requested if requested in matches else matches[0]
