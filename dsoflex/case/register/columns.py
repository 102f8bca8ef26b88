"""The columns of a customer register: what a header means, and in which unit."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from dsoflex.core.errors import suggestion
from dsoflex.core.notices import WARNING, quoted_names
from dsoflex.timeseries.settings import ReadContext, is_energy, setting_hint
from dsoflex.timeseries.sheet.cells import HEAD_ROWS, Cells
from dsoflex.timeseries.vocabulary import WordList, normalised, unit_of, words_in


class Quantity(NamedTuple):
    """A column of numbers. Apart from 0, no home has a value outside its range."""

    unit: str
    lowest: float
    highest: float


QUANTITIES = {
    "yearly_kwh": Quantity("kWh", 20, 1e6),
    "pv_kwp": Quantity("kW", 0.1, 300),
    "battery_kwh": Quantity("kWh", 0.5, 500),
    "battery_kw": Quantity("kW", 0.1, 250),
    "wallbox_kw": Quantity("kW", 1.4, 50),
    "heat_pump_kw": Quantity("kW", 0.3, 50),
    "water_heater_kw": Quantity("kW", 0.3, 15),
}

_SIZE_WORDS = """installed rated nominal peak size power capacity electric electrical el in of has
    system leistung nennleistung kapazitat installierte? anlage vermogen puissance"""
_KEY_WORDS = "id no nr number nummer name index idx"
# For each column: the words of which its header needs one, and the others that it may have.
_WORDS = {
    "load": ("load last connection anschluss hausanschluss aansluiting", _KEY_WORDS),
    "bus": ("bus node knoten netzknoten knooppunt noeud", _KEY_WORDS),
    "phase": ("phases? phasen fase aussenleiter", "connection connected"),
    "meter": (
        "meter meterid zae?hler zae?hlernummer zae?hlpunkt meternummer compteur ean mpan nmi",
        f"{_KEY_WORDS} smart serial",
    ),
    "group": ("group gruppe kundengruppe groep groupe", "customer name"),
    "yearly_kwh": (
        """yearly annual year consumption energy jahresverbrauch jahresenergie jahresarbeit
        verbrauch jaarverbruik sjv eac consommation""",
        "per a pa yr in use usage demand electricity jahr pro annuelle",
    ),
    "pv_kwp": ("pv solar photovoltai[ck]s? zonnepanelen", _SIZE_WORDS),
    "battery_kwh": (
        "battery batterie batterij storage speicher batteriespeicher",
        f"{_SIZE_WORDS} energy usable",
    ),
    "wallbox_kw": (
        "wallbox wall_box ev vehicle charger charge_?point ladepunkt ladestation laadpaal",
        f"{_SIZE_WORDS} car charging",
    ),
    "heat_pump_kw": ("heat_?pump hp wp wae?rmepumpe warmtepomp pompe_a_chaleur", _SIZE_WORDS),
    "water_heater_kw": (
        "water_?heater hot_water boiler ewh warmwasser warmwasserspeicher chauffe_eau",
        _SIZE_WORDS,
    ),
    "ignore": ("notes? comments? remarks? bemerkung kommentar", ""),
}
_NEEDED = {role: WordList(needed) for role, (needed, _) in _WORDS.items()}
_ALLOWED = {role: WordList(" ".join(words)) for role, words in _WORDS.items()}
_KEY_KINDS = {"index": WordList("index idx"), "name": WordList("name")}
# A lone WP is a heat pump (Wärmepumpe), and not watt-peak.
_PEAK_UNIT = re.compile(r"(?<![a-z])([km]w) ?p(?:eak)?(?![a-z])")
_WATTS_AT_THE_END = re.compile(r"(?<=\w)[ _]+w$|(?<=pv)[ _(\[]+wp[)\]]?$")


class Column(NamedTuple):
    """A column that is read."""

    position: int
    """Among the columns of the cells."""
    header: str
    unit: str | None
    """As the header states it, with kW for kWp."""


def find_columns(
    cells: Cells, stated_roles: Mapping[str, str], context: ReadContext
) -> tuple[int, dict[str, Column]]:
    """The header's row, and the columns under their roles, such as `load_index` or `pv_kwp`.

    `stated_roles` holds the roles that the case gives to headers.
    """
    header_row = _header_row(cells, stated_roles, context)
    headers = cells.row(header_row)
    for header in stated_roles:
        if header not in headers:
            cause = f"there is no column '{header}'{suggestion(header, headers)}"
            context.add_problem("customers.columns", cause)
    columns: dict[str, Column] = {}
    unknown = []
    for position, header in enumerate(headers):
        role = stated_roles.get(header) or _role_of(header)
        column = Column(position, header, unit_of(_with_plain_unit(header)))
        if not any(headers[position:]):
            _refuse_values_past_the_header(cells, position, context)
        elif role is None:
            unknown.append(column)
        elif role in columns:
            cause = f"holds {role}, as '{columns[role].header}' does; {_role_hint(header)}"
            context.add_problem(f"column '{header}'", cause)
        elif role != "ignore":
            _check_unit(column, role, context)
            columns[role] = column
    _name_unknown_columns(unknown, context)
    return header_row, columns


def _header_row(cells: Cells, stated_roles: Mapping[str, str], context: ReadContext) -> int:
    """Of the rows that name a load or bus column, the first with the most known headers."""
    known_counts = {}
    for row in range(min(HEAD_ROWS, len(cells.lines))):
        roles = [stated_roles.get(text) or _role_of(text) or "" for text in cells.row(row) if text]
        if any(role.startswith(("load", "bus")) for role in roles):
            known_counts[row] = sum(map(bool, roles))
    if not known_counts:
        first_row = quoted_names(filter(None, cells.row(0)))
        cause = (
            f"has no column 'load' or 'bus'; it starts with {first_row}. Rename the column, name "
            f"it in customers.columns, or for another sheet {setting_hint('sheet')}"
        )
        raise context.error("", cause)
    header_row = max(known_counts, key=known_counts.__getitem__)
    if header_row:
        context.notice(f"What stands above the header in row {cells.lines[header_row]} is not read")
    return header_row


def _with_plain_unit(header: str) -> str:
    """In a form whose unit `unit_of` knows."""
    text = normalised(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|ID\b)", " ", header))
    return _WATTS_AT_THE_END.sub(" (w)", _PEAK_UNIT.sub(r"\1", text))


def _role_of(header: str) -> str | None:
    """Only if every word fits, so that `heat pump, thermal` is not taken for electric power."""
    text = _with_plain_unit(header)
    unit = unit_of(text)
    if unit and words_in(text) in ("", "a"):
        is_peak_power = _PEAK_UNIT.search(normalised(header))
        return "pv_kwp" if is_peak_power else "yearly_kwh" if is_energy(unit) else None
    for role, needed in _NEEDED.items():
        if not (needed.found_in(text) and _ALLOWED[role].matches_whole(text)):
            continue
        if unit and role not in QUANTITIES:
            return None
        if role == "battery_kwh" and _is_power(text, unit):
            return "battery_kw"
        if role in ("load", "bus"):
            kinds = [kind for kind, words in _KEY_KINDS.items() if words.found_in(text)]
            return "_".join([role, *kinds[:1]])
        return role
    return None


def _is_power(text: str, unit: str | None) -> bool:
    if unit:
        return not is_energy(unit)
    return re.search("power|leistung|vermogen|puissance", text) is not None


def _check_unit(column: Column, role: str, context: ReadContext) -> None:
    quantity = QUANTITIES.get(role)
    if quantity and column.unit and is_energy(column.unit) != is_energy(quantity.unit):
        cause = f"is in {column.unit}, but {role} is in {quantity.unit}"
        context.add_problem(f"column '{column.header}'", f"{cause}; {_role_hint(column.header)}")


def _refuse_values_past_the_header(cells: Cells, position: int, context: ReadContext) -> None:
    row = int((cells.codes[:, position] != 0).argmax())
    cause = "has more cells than the header; is a decimal comma taken for a separator?"
    context.add_problem(f"row {cells.lines[row]}", cause)


def _name_unknown_columns(unknown: list[Column], context: ReadContext) -> None:
    """To leave out a column of devices or energy would make the feeder look better than it is."""
    others = []
    for column in unknown:
        text = _with_plain_unit(column.header)
        if column.unit or any(_NEEDED[role].found_in(text) for role in QUANTITIES.keys() & _NEEDED):
            cause = f"is not understood; call it one of {', '.join(QUANTITIES)}, or "
            context.add_problem(f"column '{column.header}'", cause + _role_hint(column.header))
        else:
            others.append(column.header or "(no header)")
    if others:
        context.notice(
            f"{WARNING}These columns are not understood, and not used: "
            f'{quoted_names(others, most=30)}. customers.columns gives each a meaning, or "ignore"'
        )


def _role_hint(header: str) -> str:
    return f'to leave it out, set customers.columns."{header:.60}" = "ignore"'
