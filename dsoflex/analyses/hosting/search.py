"""The hosting capacity for one random placement: what is added where, and how much is too much."""

from collections import Counter
from collections.abc import Callable, Sequence
from datetime import date
from functools import cache, partial
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from dsoflex.analyses.year.critical_days import start_on
from dsoflex.case.schema import HomeSettings, Pv
from dsoflex.core.probability import allowed_failures
from dsoflex.core.rng import generator
from dsoflex.core.settings import Settings
from dsoflex.core.threads import Threads, single_threaded_blas
from dsoflex.home.devices.vehicle import Vehicle
from dsoflex.simulation.assessment import Assessment, PointPower, assess
from dsoflex.study.coordination.control import Control
from dsoflex.study.coordination.day import study_day
from dsoflex.study.coordination.delivery import Dispatch, uncontrolled
from dsoflex.study.evaluation.out_of_sample import assessed_batches
from dsoflex.study.inputs.sampling import sample_size, validation_purposes
from dsoflex.study.inputs.setup import Setup, on_day, set_up, with_homes

TOLERANCE = 0.05
"""The search with flexibility stops within this share of the capacity."""


class Addition(Settings):
    """What is added, one unit at a time."""

    add: Literal["pv", "vehicles"]
    unit_kwp: float = Field(ge=0.1, le=1000)
    units_per_home: int = Field(ge=1, le=1000)
    vehicle: Vehicle

    def room(self, home: HomeSettings) -> int:
        """How many units a home can take."""
        return self.units_per_home if self.add == "pv" else int(home.vehicle is None)

    def given_to(self, home: HomeSettings, count: int) -> HomeSettings:
        """The home with so many units more."""
        if self.add == "vehicles":
            return home.model_copy(update={"vehicle": self.vehicle})
        roof = home.pv or Pv(kwp=0)
        larger = roof.model_copy(update={"kwp": roof.kwp + count * self.unit_kwp})
        return home.model_copy(update={"pv": larger})


class Breach(NamedTuple):
    """A broken limit."""

    element: str
    kind: str
    day: str = ""
    """Its date, where several days are judged."""


class Placement:
    """Units in a random order, so that a larger count keeps the units of a smaller one."""

    def __init__(self, setup: Setup, addition: Addition, number: int) -> None:
        self._setup = setup
        self._addition = addition
        slots = [
            name for name, home in setup.placed.items() for _ in range(addition.room(home.settings))
        ]
        order = generator(setup.case.seed, "hosting", number).permutation(len(slots))
        self.homes = [slots[n] for n in order]
        """The home of each unit."""

    def setup(self, count: int) -> Setup:
        """The case with the first units added."""
        placed = dict(self._setup.placed)
        for name, units in Counter(self.homes[:count]).items():
            settings = self._addition.given_to(placed[name].settings, units)
            placed[name] = placed[name]._replace(settings=settings)
        return with_homes(self._setup, placed)


def capacities(
    data: dict[str, Any], settings: dict[str, Any], number: int, days: Sequence[str] = ()
) -> list[dict[str, Any]]:
    """The units that placement `number` takes, without flexibility and then with it.

    `data` is the case and `settings` an `Addition`, as plain keys that can travel to a worker.
    Any `days` stand in for the case's own. Each must hold, on its recorded power too.
    """
    base_case = set_up(data)
    addition = Addition(**settings)
    setups = {day: on_day(base_case, start_on(date.fromisoformat(day), base_case)) for day in days}
    placements = {
        day: Placement(setup, addition, number)
        for day, setup in (setups or {"": base_case}).items()
    }
    ceiling = len(next(iter(placements.values())).homes)

    def first_breach(count: int, *, flexible: bool) -> Breach | None:
        for day, placement in placements.items():
            setup = placement.setup(count)
            dispatch = _negotiated(setup) if flexible else uncontrolled(setup.homes)
            if limit := breach(setup, dispatch, recorded=bool(days)):
                return limit._replace(day=day)
        return None

    left_alone = cache(partial(first_breach, flexible=False))
    negotiated = cache(partial(first_breach, flexible=True))
    with single_threaded_blas():
        taken, refused = (-1, 0) if left_alone(0) else bisect(left_alone, 0, ceiling + 1)
        without = _capacity(left_alone, taken, refused, ceiling)
        if addition.add == "pv" and not any(home.stores for home in base_case.homes.values()):
            return [without, without]
        # What the feeder takes as it is, it also takes with flexibility.
        taken, refused = bisect(negotiated, *bracket(negotiated, taken, ceiling), TOLERANCE)
        return [without, _capacity(negotiated, taken, refused, ceiling)]


def _negotiated(setup: Setup) -> Dispatch:
    return study_day(setup, Threads(1), whole_offers=False).dispatch.delivered


def bisect(
    fails: Callable[[int], object], low: int, high: int, tolerance: float = 0
) -> tuple[int, int]:
    """Narrows the gap between a count that is taken and one that is not; neither is tried."""
    while high - low > max(1, tolerance * low):
        middle = (low + high) // 2
        if fails(middle):
            high = middle
        else:
            low = middle
    return low, high


def bracket(fails: Callable[[int], object], low: int, ceiling: int) -> tuple[int, int]:
    """Goes up from `low` in doubling steps, to a count that is not taken or past the ceiling."""
    step = max(1, low // 2)
    while low < ceiling:
        high = min(low + step, ceiling)
        if fails(high):
            return low, high
        low = high
        step = max(2 * step, ceiling // 8)
    return ceiling, ceiling + 1


def _capacity(
    fails: Callable[[int], Breach | None], taken: int, refused: int, ceiling: int
) -> dict[str, Any]:
    limit = fails(refused) if refused <= ceiling else None
    return {"units": taken, **(limit._asdict() if limit else {})}


def breach(setup: Setup, dispatch: Dispatch, *, recorded: bool = False) -> Breach | None:
    """None if all limits hold on the expected day, and in the share of scenarios asked for.

    Else it is the limit that the expected day breaks most, or the most frequent worst one.
    With `recorded`, the limits must also hold on the power that really came.
    """
    model = setup.realised
    method = setup.case.method
    p_kw = model.with_devices(model.expected.p_kw, dispatch.devices_kw)
    expected = PointPower.of_totals(p_kw[None], model.expected.q_kvar)
    if on_expected_day := _worst_breaches(assess(model.feeder, expected)):
        return on_expected_day[0]
    control = Control.by_dispatch(setup, dispatch)
    if recorded and (on_recorded_day := _breach_on_record(control)):
        return on_recorded_day
    if not method.confidence:
        return None
    breaches = (_breach_in_scenarios(control, of) for of in validation_purposes(model.injections))
    return next(filter(None, breaches), None)


def _breach_on_record(control: Control) -> Breach | None:
    """A profile counts as recorded in any year, as it does when the days are ranked."""
    model = control.setup.realised
    # A horizon of more than a day may reach into a gap. The forecast stands in for that meter.
    power = model.power(
        part.mean_kw if part.forecast.actual is None else part.scale * part.forecast.actual
        for part in model.injections
    )
    return _worst_breaches(control.run(power.as_scenario(), recorded=True).assessment).get(0)


def _breach_in_scenarios(control: Control, purpose: str) -> Breach | None:
    model = control.setup.realised
    method = control.setup.case.method
    scenarios = sample_size(model.injections, purpose, method.test_scenarios).drawn
    allowed = allowed_failures(scenarios, method.confidence)
    counts = Counter[Breach]()
    for of_parts in assessed_batches(model, control, purpose):
        failed = {s: limit for found in of_parts for s, limit in _worst_breaches(found).items()}
        counts.update(failed.values())
        if counts.total() > allowed:
            return counts.most_common(1)[0][0]
    return None


def _worst_breaches(found: Assessment) -> dict[int, Breach]:
    """The worst breach in each scenario that has one."""
    safety = found.safety
    constraints = found.feeder.constraints[["element", "index", "kind"]].to_numpy()
    breaches = {}
    for s in np.flatnonzero(~found.is_safe.all(axis=1)).tolist():
        cut_off = safety.cut_off[s].any(axis=0)
        if cut_off.any():
            breaches[s] = Breach(f"bus {found.feeder.points[cut_off.argmax()].bus}", "unsupplied")
        elif (safety.solved[s] & ~found.is_safe[s]).any():
            worst_step = safety.scaled_violation[s].max(axis=1).argmax()
            element, index, kind = constraints[found.binding[s, worst_step]]
            breaches[s] = Breach(f"{element} {index}", kind)
        else:
            breaches[s] = Breach("network", "not_converged")
    return breaches
