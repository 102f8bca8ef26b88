"""Which load of the net each row of a register stands for."""

from collections import defaultdict
from collections.abc import Iterable

import pandas as pd
from pandapower.topology import unsupplied_buses

from dsoflex.case.register.rows import Customer, Register
from dsoflex.core.errors import suggestion
from dsoflex.core.notices import first_few, quoted_names
from dsoflex.grid.io.reading import Grid
from dsoflex.grid.io.sites import SHARES
from dsoflex.timeseries.settings import MAX_LISTED_PROBLEMS


class _Lookup:
    """Finds loads or buses by name or by index.

    `elements` has the columns `index` and `label`, and those in `name_columns`. What is found is
    a label of its rows.
    """

    def __init__(
        self, kind: str, elements: pd.DataFrame, name_columns: Iterable[str], register: Register
    ) -> None:
        self._kind = kind
        self._register = register
        self._labels = elements["label"]
        self._by_name: dict[str, set[int]] = defaultdict(set)
        self._by_folded_name: dict[str, set[int]] = defaultdict(set)
        self._by_index: dict[str, set[int]] = defaultdict(set)
        for column in name_columns:
            for row, name in elements[column].dropna().items():
                name = " ".join(str(name).split())
                self._by_name[name].add(row)
                self._by_folded_name[name.casefold()].add(row)
        for row, index in elements["index"].items():
            self._by_index[str(index)].add(row)
        self._has_numbers_as_names = any(name.isdecimal() for name in self._by_name)
        self._roles = (kind, f"{kind}_name", f"{kind}_index")
        self._refuse_column_that_fits_both_ways()

    def is_stated(self, customer: Customer) -> bool:
        return any(role in customer.texts for role in self._roles)

    def find(self, customer: Customer) -> int | None:
        """The one element that the row states. If there is none, it records the problem."""
        stated = {role: customer.texts[role] for role in self._roles if role in customer.texts}
        matches = [self._matches(role, text) for role, text in stated.items()]
        common = set.intersection(*matches)
        if len(common) == 1:
            return common.pop()
        texts = quoted_names(stated.values())
        if common:
            labels = quoted_names(self._labels[sorted(common)])
            cause = f"the {self._kind} {texts} fits several; write one of {labels}"
        elif all(matches):
            cause = f"{texts} are not the same {self._kind}"
        else:
            text = list(stated.values())[matches.index(set())]
            cause = f"the net has no {self._kind} '{text:.60}' in service{self._hint(text)}"
        self._register.add_problem(customer, cause)
        return None

    def _matches(self, role: str, text: str) -> set[int]:
        by_index = self._by_index.get(text, set())
        if role.endswith("_index"):
            return by_index
        by_name = self._by_name.get(text) or self._by_folded_name.get(text.casefold(), set())
        # Where numbers are names, a mistyped name must not be taken for an index.
        if role.endswith("_name") or self._has_numbers_as_names:
            return by_name
        return by_name or by_index

    def _hint(self, text: str) -> str:
        if text in self._by_index:
            return f"; if that is an index, call the column '{self._kind}_index'"
        # Looking for a near name is slow in a large net.
        if text.isdecimal() or len(self._register.context.problems) > MAX_LISTED_PROBLEMS:
            return ""
        return suggestion(text, self._by_name)

    def _refuse_column_that_fits_both_ways(self) -> None:
        kind = self._kind
        texts = [row.texts[kind] for row in self._register.customers if kind in row.texts]
        fits_both = all(text in self._by_name and text in self._by_index for text in texts)
        if fits_both and any(self._by_name[text] != self._by_index[text] for text in texts):
            cause = f"its numbers fit both names and indices; call it {kind}_name or {kind}_index"
            self._register.context.add_problem(f"column '{kind}'", cause)


def match_customers(
    register: Register, grid: Grid, labels: list[str]
) -> tuple[dict[int, Customer], pd.DataFrame]:
    """The customers under their sites' rows, and the grid's sites with any new loads at the end.

    `labels` are the sites' unique names. Rows that do not match are recorded as problems.
    """
    loads = grid.sites.assign(label=labels).query("kind == 'load'")
    customer_at, by_bus = _match_stated_loads(register, grid, loads)
    new_loads: list[dict[str, object]] = []
    loads_by_bus = dict(list(loads.groupby("bus"))) if by_bus else {}
    unsupplied = unsupplied_buses(grid.net) if by_bus else set()
    added = []
    sharing = []
    for bus, customers in by_bus.items():
        at_bus = loads_by_bus.get(bus, loads.iloc[:0])
        free = at_bus[~at_bus.index.isin(customer_at)]
        # A heat pump or a wallbox may be a load of its own beside the house.
        if free["household"].sum() == 1:
            free = free[free["household"]]
        named = [customer_at[row] for row in at_bus.index if row in customer_at]
        cause = _why_not_at_bus(grid, bus, free, bus in unsupplied)
        if cause := cause or _why_not_together(customers, named, len(free)):
            for customer in customers:
                register.add_problem(customer, f"bus {bus} {cause}")
            continue
        if len(customers) + len(named) > 1:
            sharing += customers
        elif at_bus.empty:
            added += customers
        if len(free):
            customer_at[free.index[0]] = customers[0]
        for number, customer in enumerate(customers[len(free) :], len(at_bus) + 1):
            customer_at[len(grid.sites) + len(new_loads)] = customer
            new_loads.append(_new_load(bus, number, at_bus))
    register.note("These are new loads, as their bus has none in the net", added)
    register.note("These share a bus with another row, and each is a home of its own", sharing)
    if not new_loads:
        return customer_at, grid.sites
    tables = [table for table in (grid.sites, pd.DataFrame(new_loads)) if len(table)]
    return customer_at, pd.concat(tables, ignore_index=True)


def _match_stated_loads(
    register: Register, grid: Grid, loads: pd.DataFrame
) -> tuple[dict[int, Customer], dict[int, list[Customer]]]:
    """The rows that state a load, under its row; and those that state only a bus, under that."""
    buses = grid.net.bus.query("in_service")
    buses = buses.assign(index=buses.index, label=[f"bus {index}" for index in buses.index])
    load_lookup = _Lookup("load", loads, ("label", "name", "id"), register)
    bus_lookup = _Lookup("bus", buses, ("label", "name"), register)
    customer_at: dict[int, Customer] = {}
    by_bus: dict[int, list[Customer]] = defaultdict(list)
    for customer in register.customers:
        bus = bus_lookup.find(customer) if bus_lookup.is_stated(customer) else None
        if not load_lookup.is_stated(customer):
            if bus is not None:
                by_bus[bus].append(customer)
            elif not bus_lookup.is_stated(customer):
                register.add_problem(customer, "has neither a load nor a bus")
            continue
        row = load_lookup.find(customer)
        if row is None:
            continue
        load = f"the load '{loads.at[row, 'label']}'"
        if not loads.at[row, "supplied"]:
            register.add_problem(customer, f"no slack reaches {load}")
        elif bus not in (None, loads.at[row, "bus"]):
            register.add_problem(customer, f"{load} is at bus {loads.at[row, 'bus']}, not {bus}")
        elif row in customer_at:
            register.add_problem(customer, f"{load} is in row {customer_at[row].line} already")
        else:
            customer_at[row] = customer
    return customer_at, by_bus


def _why_not_at_bus(grid: Grid, bus: int, free_loads: pd.DataFrame, is_unsupplied: bool) -> str:
    vn_kv = grid.net.bus.at[bus, "vn_kv"]
    if is_unsupplied:
        return "is not reached by any slack"
    if len(free_loads) > 1:
        return f"has the loads {quoted_names(free_loads['label'])}; name one in a column 'load'"
    if free_loads.empty and vn_kv >= 1:
        return f"has no free load, and a home cannot be added at {vn_kv:g} kV"
    return ""


def _why_not_together(customers: list[Customer], named: list[Customer], free_count: int) -> str:
    """Why the rows that state only a bus may be doubles, of each other or of the `named` ones."""
    if len(customers) == 1 and (free_count or not named):
        return ""
    together = sorted([*customers, *named], key=lambda customer: customer.line)
    rows = f"is in the rows {first_few(str(customer.line) for customer in together)}"
    consumptions = [(row.texts.get("meter"), row.sizes.get("yearly_kwh")) for row in together]
    if (None, None) in consumptions or len(set(consumptions)) < len(consumptions):
        return f"{rows}; if they are several homes, give each its own yearly energy or meter id"
    return ""


def _new_load(bus: int, number: int, neighbours: pd.DataFrame) -> dict[str, object]:
    """A row of `Grid.sites`: the bus's `number`th load, at zero, on the phases of its first."""
    name = f"bus {bus}" if number == 1 else f"bus {bus} home {number}"
    shares = neighbours[SHARES].iloc[0] if len(neighbours) else [1 / 3] * 3
    return {
        "id": name,
        "table": "register",
        "index": -1,
        "name": name,
        "bus": bus,
        "kind": "load",
        "p_kw": 0.0,
        "q_kvar": 0.0,
        **dict(zip(SHARES, shares, strict=True)),
        "profile": "",
        "household": True,
        "building": True,
        "scaled_to_zero": False,
        "supplied": True,
    }
