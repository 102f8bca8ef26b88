"""The worksheet of an xlsx workbook that holds the data, with its values as text."""

import io
import warnings
import zipfile
from datetime import datetime, time, timedelta
from itertools import islice
from typing import TYPE_CHECKING

from dsoflex.core.errors import InputError, suggestion
from dsoflex.core.notices import quoted_names
from dsoflex.core.size_limits import MAX_SHEET_ROWS
from dsoflex.timeseries.settings import ReadContext, setting_hint
from dsoflex.timeseries.sheet.cells import (
    HEAD_ROWS,
    Cells,
    NumberedRows,
    cells_from_rows,
    check_size,
)
from dsoflex.timeseries.sheet.date_parsing import is_date

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_MOST_BLANK_CELLS = 20_000_000
"""A far-off cell costs a few bytes in the file, and all the blank ones before it in time."""


def read_worksheet(data: bytes, context: ReadContext) -> Cells:
    """The cells of the sheet that the settings name, or else of the only one with dated rows."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            check_size(sum(part.file_size for part in archive.infolist()), "unpacks to", context)
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return cells_from_rows(_sheet_rows(_choose_sheet(book, context)), context)
    except InputError:
        raise
    except Exception as error:  # noqa: BLE001 - a damaged workbook fails in many ways
        raise context.error("", f"is not a readable .xlsx workbook ({error})") from None


def _choose_sheet(book: "Workbook", context: ReadContext) -> "ReadOnlyWorksheet":
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if requested := context.format.sheet:
        if requested not in sheets:
            hint = suggestion(requested, sheets) or f"; it has {quoted_names(sheets)}"
            raise context.error("sheet", f"there is no sheet '{requested}'{hint}")
        return sheets[requested]
    if len(sheets) == 1:
        return book.worksheets[0]
    dated_rows = {name: _count_dated_rows(sheet) for name, sheet in sheets.items()}
    # A cover sheet may carry a few dates.
    candidates = [
        name for name, rows in dated_rows.items() if rows >= min(5, max(dated_rows.values()))
    ]
    if len(candidates) > 1:
        raise context.error(
            "", f"has the sheets {quoted_names(candidates)}; {setting_hint('sheet')}"
        )
    context.assume(f"The data are on the sheet '{candidates[0]}'", "sheet")
    return sheets[candidates[0]]


def _count_dated_rows(sheet: "ReadOnlyWorksheet") -> int:
    return sum(any(map(is_date, row)) for _, row in islice(_sheet_rows(sheet), HEAD_ROWS))


def _sheet_rows(sheet: "ReadOnlyWorksheet") -> NumberedRows:
    sheet.reset_dimensions()  # some programs write a wrong size
    blank_cells = 0
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        blank_cells += row.count(None)
        if line > MAX_SHEET_ROWS:
            raise ValueError(f"'{sheet.title}' has a row beyond Excel's last")
        if blank_cells > _MOST_BLANK_CELLS:
            raise ValueError(f"'{sheet.title}' spans over {_MOST_BLANK_CELLS:,} blank cells")
        yield line, [_cell_text(value) for value in row]


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() else repr(value)
        # A fourth decimal shows that the point in 1.234 does not mark thousands.
        return text + "0" if text[-4:-3] == "." else text
    if isinstance(value, datetime) and value.year <= 1900:
        # A time of day: Excel shows 24:00 as the first day of 1900.
        value = value.time() if value.year < 1900 else value - datetime(1899, 12, 31)
    if isinstance(value, timedelta):
        minutes, second = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{second:02}"
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return "" if value is None else str(value)
