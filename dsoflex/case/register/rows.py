"""The rows of a customer register, read from CSV or xlsx."""

import re
from typing import NamedTuple

import numpy as np

from dsoflex.case.register.columns import QUANTITIES, Column, find_columns
from dsoflex.case.schema import CustomerRegister
from dsoflex.core.errors import InputProblem
from dsoflex.core.notices import WARNING, first_few
from dsoflex.core.safe_csv import plain_cell
from dsoflex.core.settings import checked
from dsoflex.core.size_limits import MAX_HOMES
from dsoflex.timeseries.settings import (
    UNITS_PER_KILO,
    MeterFormat,
    ReadContext,
    is_energy,
    setting_hint,
)
from dsoflex.timeseries.sheet.cells import Cells
from dsoflex.timeseries.sheet.loading import read_bytes, read_cells
from dsoflex.timeseries.sheet.number_parsing import BLANKS, NumberColumns, parse_number

_YES = {"yes", "y", "x", "true", "ja", "j", "wahr", "oui", "vrai", "si", "sí", "✓"}
# A question mark says that nobody knows, and not that there is none.
_NONE = BLANKS - {"?"}
_NO = _NONE | {"no", "n", "false", "nein", "falsch", "nee", "non", "faux"}
_PHASES = {
    **dict.fromkeys(["a", "l1", "1"], "a"),
    **dict.fromkeys(["b", "l2", "2"], "b"),
    **dict.fromkeys(["c", "l3", "3"], "c"),
    **dict.fromkeys(["abc", "l1l2l3", "l123", "123", "3p", "3ph", "3phase", "threephase"], "abc"),
}


class Customer(NamedTuple):
    """A row of the register."""

    line: int
    """The row's number, as a spreadsheet shows it."""
    texts: dict[str, str]
    """The cells of text that are not blank, under their roles. A phase is a, b, c or abc."""
    sizes: dict[str, float | None]
    """Under the roles of `QUANTITIES`, in kW or kWh. None is a "yes" without a size."""


class Register(NamedTuple):
    """The rows, and the problems and notices so far."""

    customers: list[Customer]
    context: ReadContext

    def add_problem(self, customer: Customer, cause: str) -> None:
        """Records a problem of one row."""
        self.context.add_problem(f"row {customer.line}", cause)

    def raise_problems(self) -> None:
        """Raises those that are recorded, if any, in the order of the rows."""

        def row_number(problem: InputProblem) -> int:
            row = re.match(r"(?:row|line) (\d+)", problem.field)
            return int(row[1]) if row else 0

        self.context.problems.sort(key=row_number)
        self.context.problems.raise_any()

    def note(self, text: str, customers: list[Customer]) -> None:
        """A notice that lists the rows of `customers`, if there are any."""
        if customers:
            lines = first_few(str(customer.line) for customer in customers)
            self.context.notice(f"{text}: {'rows' if len(customers) > 1 else 'row'} {lines}")

    def notices(self) -> list[str]:
        """All assumptions and notices, each with the file's name."""
        notices = []
        for text in (*self.context.assumptions, *self.context.notices):
            # A warning is shown with a capital, which must not fall on the file's name.
            prefix = f"{WARNING}in " if text.startswith(WARNING) else ""
            notices.append(f"{prefix}{self.context.path.name}: {text.removeprefix(WARNING)}")
        return notices


def read_register(source: CustomerRegister) -> Register:
    """Bad cells are recorded in `context.problems`, to be raised with the rows that do not match.

    A file without a usable header raises an `InputError` at once.
    """
    format_keys = source.model_dump(include=set(MeterFormat.model_fields))
    file_format = checked(MeterFormat, format_keys, source.file)
    context = ReadContext(source.file, file_format)
    cells = read_cells(read_bytes(context), context)
    header_row, columns = find_columns(cells, source.columns, context)
    cells = cells.select_rows(slice(header_row + 1, None))
    if not len(cells.lines):
        raise context.error("", "has no rows below its header")
    if len(cells.lines) > MAX_HOMES:
        raise context.error("", f"has {len(cells.lines):,} rows, over the limit of {MAX_HOMES:,}")

    register = Register([Customer(line, {}, {}) for line in cells.lines.tolist()], context)
    quantities = {role: column for role, column in columns.items() if role in QUANTITIES}
    for role, column in columns.items():
        if role not in quantities:
            _read_texts(register, role, _column_texts(cells, column))
    _read_phases(register)
    numbers = _numbers(cells, list(quantities.values()), context)
    for (role, column), values in zip(quantities.items(), numbers.T, strict=True):
        _read_sizes(register, role, column, _column_texts(cells, column), values)
    return register


def _column_texts(cells: Cells, column: Column) -> list[str]:
    return [cells.texts[code] for code in cells.codes[:, column.position].tolist()]


def _read_texts(register: Register, role: str, texts: list[str]) -> None:
    # A load may well be called "NA".
    blanks = {""} if role.startswith(("load", "bus")) else _NONE
    for customer, text in zip(register.customers, texts, strict=True):
        if text.lower() not in blanks:
            customer.texts[role] = " ".join(plain_cell(text).split())


def _read_phases(register: Register) -> None:
    with_phase = [customer for customer in register.customers if "phase" in customer.texts]
    digits = {customer.texts["phase"] for customer in with_phase} & {"1", "2", "3"}
    # Many registers count the phases of a connection. Only a 2 beside them shows otherwise.
    may_be_counts = digits != {"1", "2", "3"}
    if not may_be_counts:
        register.context.assume("The phases 1, 2 and 3 are L1, L2 and L3, and not counts")
    for customer in with_phase:
        text = customer.texts.pop("phase")
        phase = _PHASES.get(re.sub(r"[\s,+/-]", "", text.lower()))
        if text in digits and may_be_counts:
            cause = f"the phase '{text}' may be a count or a conductor; write L1, L2, L3 or abc"
            register.add_problem(customer, cause)
        elif phase is None:
            register.add_problem(customer, f"'{text:.40}' is no phase; write L1, L2, L3 or abc")
        else:
            customer.texts["phase"] = phase


def _as_number_text(text: str) -> str:
    """Without the p of kWp; empty if it is no number."""
    text = re.sub(r"(?i)(?<=w)p$", "", text)
    return text if parse_number(text) else ""


def _numbers(cells: Cells, columns: list[Column], context: ReadContext) -> np.ndarray:
    """[row, column], with one decimal mark for all; NaN where a cell is no number."""
    only_numbers = cells._replace(texts=list(map(_as_number_text, cells.texts)))
    headers = {column.position: column.header for column in columns}
    return NumberColumns(only_numbers, list(headers)).read(headers, context)


def _read_sizes(
    register: Register, role: str, column: Column, texts: list[str], values: np.ndarray
) -> None:
    """Puts one column into the customers' `sizes`."""
    is_device = role not in ("yearly_kwh", "battery_kw")
    is_ticked = is_device and not column.unit and set(values[~np.isnan(values)]) <= {0, 1}
    for customer, text, value in zip(register.customers, texts, values.tolist(), strict=True):
        if text.lower() in _NO or (value == 0 and role != "yearly_kwh"):
            continue
        if is_device and (text.lower() in _YES or (is_ticked and text == "1")):
            customer.sizes[role] = None
            continue
        try:
            if is_device and text == "1" and not column.unit:
                raise ValueError("may be a yes or a size; put the unit in the header")
            customer.sizes[role] = _size(text, value, role, column, register.context)
        except ValueError as error:
            where = f"row {customer.line}, column '{column.header}'"
            register.context.add_problem(where, f"'{text:.40}' {error}")


def _size(text: str, value: float, role: str, column: Column, context: ReadContext) -> float:
    """A cell's `value` in kW or kWh. Raises a ValueError with the cause."""
    quantity = QUANTITIES[role]
    number = parse_number(_as_number_text(text))
    if number is None:
        raise ValueError("is not a number")
    unit = number.unit or column.unit or quantity.unit
    if not (number.unit or column.unit):
        context.assume(f"The column '{column.header}' is in {unit}")
    is_wrong_kind = number.unit and is_energy(unit) != is_energy(quantity.unit)
    if is_wrong_kind or unit != (column.unit or unit):
        raise ValueError(f"should be in {column.unit or quantity.unit}")
    size = value / UNITS_PER_KILO[unit]
    if size != 0 and not quantity.lowest <= size <= quantity.highest:
        hint = "check the unit in the header"
        if abs(number.with_point - number.with_comma) > 0:
            hint = f"if its mark is misread, {setting_hint('decimal')}"
        raise ValueError(
            f"is {size:,.10g} {quantity.unit}, but a home has {quantity.lowest:g} to "
            f"{quantity.highest:,.0f} {quantity.unit}; {hint}"
        )
    return size
