"""What a strategy is: where the homes' limits and schedules come from."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from dsoflex.core.settings import Settings
from dsoflex.home.model.home import Home
from dsoflex.simulation.network import Network


class MeterLimits(NamedTuple):
    """Limits in kW at a site's meter. Export counts as a positive number.

    In a `Setpoint`, each is a number or [step]. From `Strategy.limits`, it is [scenario, site].
    """

    import_kw: np.ndarray | float = np.inf
    """Kept with the battery and then the other devices, but never at the cost of comfort."""
    export_kw: np.ndarray | float = np.inf
    """Kept likewise, and last by curtailing PV."""
    devices_kw: np.ndarray | float = np.inf
    """What the devices may take from the grid, even if a room gets cold or a car is not full."""
    inverter_kw: np.ndarray | float = np.inf
    """An export limit that is kept by curtailing PV alone."""


class Setpoint(NamedTuple):
    """What one site is told ahead. A site without one is left alone."""

    site: str
    limits: MeterLimits = MeterLimits()
    is_kept: bool = True
    """False if the site ignores its limits. What it draws beyond them is still counted."""
    reserves: np.ndarray | None = None
    """The lowest and highest state that the devices keep for those limits, [device, step, 2]."""
    schedule_kw: np.ndarray | None = None
    """What the devices are to draw in place of their own control, [device, step]."""
    no_surplus: np.ndarray | None = None
    """Given, the battery stores PV surplus on top of its schedule; see `Home.no_surplus`."""
    confirmed_shift_kwh: float = 0.0
    """The energy that the home expected to shift when it confirmed the schedule."""
    steps: slice = slice(None)
    """Those of the simulation that it covers."""


class DayAhead(NamedTuple):
    """What the DSO has agreed with the homes for a day at risk."""

    schedules_kw: Mapping[str, np.ndarray]
    """Of the homes that are called, as they will deliver them, [device, step]."""
    shifted_kwh: Mapping[str, float]
    """By the schedules that they confirmed."""
    envelopes: Callable[[], Mapping[str, MeterLimits]] = dict
    """Works out each home's operating envelope."""
    refusing: Collection[str] = ()
    """The homes that take no part."""


class Briefing(NamedTuple):
    """What a strategy may know before the first step."""

    network: Network
    homes: Mapping[str, Home]
    plan: DayAhead | None = None
    """Only for a strategy that `plans_ahead`."""


class Measured(NamedTuple):
    """The readings since this simulation began, which in a year is every four weeks.

    The last step is the present one, before the strategy has acted.
    """

    network: Network
    device_counts: np.ndarray
    """How many controllable devices each site has registered, [site]."""
    meter_kw: np.ndarray
    """[scenario, step, site]"""
    p_kw: np.ndarray
    """[scenario, step, point]"""
    values: np.ndarray
    """[scenario, step, constraint], as `Flow.values`."""
    violated: np.ndarray
    """In the present step, bool[scenario, constraint]; all of them if the flow has no solution."""


class StrategySettings(Settings):
    """What a case can set of the strategies."""

    export_cap_share: float = Field(0.6, ge=0, le=1)
    """The fixed cap on each PV owner's export, as a share of the rated power."""
    dimming_kw: float = Field(4.2, ge=0)
    """What a home's first device may draw while the grid is overloaded. Further devices add a
    share of it to one pooled limit, as under the German § 14a."""


class Strategy:
    """A way of running the feeder. A subclass overrides `prepare`, `limits` or both.

    One object serves many simulations side by side, so it keeps no state.
    """

    key: ClassVar[str]
    """Its name in `year.strategies` and in a year's files."""
    label: ClassVar[str]
    """Its name for the reader; in lower case, also its row in `comparison.csv`."""
    meaning: ClassVar[str]
    """What it does, in half a sentence, with places for the `StrategySettings`."""
    colour: ClassVar[str] = "#cc79a7"
    dash: ClassVar[str] = "longdash"
    symbol: ClassVar[str] = "star"
    """These three are its style in plotly's terms."""
    plans_ahead: ClassVar[bool] = False
    """It needs the day-ahead plan, and so acts only on the days that the DSO finds at risk."""
    curtails_pv: ClassVar[bool] = False
    """Owners may lose PV under it, so what it spares the last resort is not all relief."""

    def __init__(self, settings: StrategySettings | None = None) -> None:
        self.settings = settings or StrategySettings()

    def prepare(self, briefing: Briefing) -> Sequence[Setpoint]:
        """What sites are told ahead, for the horizon of the briefing."""
        return []

    def limits(
        self, step: int, measured: Measured, setpoints: Sequence[Setpoint]
    ) -> MeterLimits | None:
        """Further limits [scenario, site] for this step alone, or None for none."""
        return None

    @property
    def reacts(self) -> bool:
        """Whether it needs the network solved in every step, before the next."""
        return type(self).limits is not Strategy.limits
