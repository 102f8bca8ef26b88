"""What a case file may hold. The docstrings of the models and fields are the manual's text."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from dsoflex.case.appraisal_settings import AppraisalSettings, Prices, Stages
from dsoflex.core.horizon import Horizon
from dsoflex.core.notices import joined
from dsoflex.core.settings import InputFile, Settings, beside_settings_file
from dsoflex.core.size_limits import MAX_SCENARIOS
from dsoflex.dso.method import EnvelopeSettings, Method
from dsoflex.forecast.models import ForecastSettings
from dsoflex.grid.model.events import (
    Derate,
    Element,
    Event,
    NetworkEvent,
    Outage,
    SlackVoltage,
    SubstationCap,
    Switching,
    Tap,
)
from dsoflex.grid.model.inverter import Inverter
from dsoflex.grid.model.limits import Limits
from dsoflex.grid.model.remedies import OperatorRemedies
from dsoflex.home.devices.equipment import Equipment
from dsoflex.home.model.settings import HemsSettings
from dsoflex.simulation.strategies import STRATEGIES
from dsoflex.simulation.strategy import StrategySettings
from dsoflex.timeseries import MeterFormat

Phase = Literal["a", "b", "c", "abc"]


class GridSettings(Settings):
    """The feeder."""

    source: str = Field(min_length=1)
    """A pandapower JSON or Excel file, an OpenDSS master file, `rural1`, `rural2`, `simbench:CODE`
    or `pandapower:NAME`."""
    three_phase: bool | None = None
    """Study each phase. Left out, it is on for a net with asymmetric elements."""
    inverter: Inverter | None = None
    """Reactive power of the net's own PV units. Left out, they keep their stated power factor."""
    site_profiles: dict[str, str] = Field({})
    """Under a site's name or a pattern of names, the profile that it follows in place of the net's
    or a guessed one. `"constant"` holds its stated power all day."""

    @field_validator("source")
    @classmethod
    def _beside_the_case(cls, source: str, info: ValidationInfo) -> str:
        path = beside_settings_file(source, info)
        is_path = path.is_file() or (":" not in source and bool(path.suffix))
        return str(path.resolve()) if is_path else source


class SeriesFile(MeterFormat):
    """A time series file, and what it leaves open. Its time zone is the horizon's by default."""

    file: InputFile
    """The CSV or xlsx file."""


class MeterSource(SeriesFile):
    """Past readings to forecast from."""

    home: str | None = None
    """Which home of the file. Left out, homes are matched by name, or else dealt out in turn."""


class SiteWeatherFile(Settings):
    """The weather at the site. It drives PV, and heat pumps without a temperature of their own."""

    file: InputFile
    """A PVGIS CSV file (hourly series or typical year) or an EPW file."""
    recorded: bool | None = None
    """Whether this weather really came on the file's dates. Left out, only a PVGIS series did."""


class Roof(Settings):
    """What a kWp of PV gives. With no key it is a German roof, or one under `site_weather`."""

    profile: str | None = None
    """A profile to follow, such as `PV3`, with its own values."""
    yearly_kwh_per_kwp: float | None = Field(None, ge=100, le=2500)
    """Scales the output to this yield, but never above 1 kW per kWp."""
    tilt_deg: float | None = Field(None, ge=0, le=90)
    """From the horizontal; needs `site_weather`. Left out: that of a tilted PVGIS series, or 30."""
    azimuth_deg: float | None = Field(None, ge=0, le=360)
    """Clockwise from north, so 180 is south; needs `site_weather`. Left out: that of a tilted PVGIS
    series, or towards the equator."""

    @property
    def is_oriented(self) -> bool:
        """It states a tilt or an azimuth."""
        return self.tilt_deg is not None or self.azimuth_deg is not None

    @model_validator(mode="after")
    def _has_one_shape(self) -> Self:
        if self.profile and self.is_oriented:
            raise ValueError("give either profile, or tilt_deg and azimuth_deg")
        return self


class Pv(Roof):
    """A roof with PV. What it leaves open is as in `default_pv`."""

    kwp: float = Field(ge=0, le=1e4)
    """Rated power."""
    phase: Phase | None = None
    """Its phase in a three-phase study. Left out, it is the home's."""
    inverter: Inverter = Inverter()
    """Its reactive power."""


class HomeSettings(Equipment):
    """One home's load, PV and devices."""

    profile: str | None = None
    """Profile of the base load. Left out: the load's own, or a standard household's."""
    yearly_kwh: float | None = Field(None, ge=0, le=1e7)
    """Scales the profile. Left out, the load's stated power is the profile's peak."""
    meter: MeterSource | None = None
    """Readings to forecast from, in place of the profile."""
    scenarios: InputFile | None = None
    """Your own scenarios of load less PV in kW (`time,s1,s2,…`), in place of a forecast."""
    pv: Pv | None = None
    """PV, on top of any that `meter` or `scenarios` hold."""
    phase: Phase | None = None
    """Phase of the base load in a three-phase study. Left out, it is the load's own."""
    device_phase: Phase | None = None
    """Phase of the controllable devices. Left out, it is the home's."""
    external: bool = False
    """A real HEMS speaks for it through the `exchange` folder. Its devices here run only if it
    makes no valid offer."""

    @model_validator(mode="after")
    def _has_one_base_load(self) -> Self:
        base_loads = [self.meter, self.scenarios, self.profile or self.yearly_kwh]
        if sum(value is not None for value in base_loads) > 1:
            raise ValueError("give only one of meter, scenarios, and profile or yearly_kwh")
        return self


def _as_name_list(value: object) -> list[Any]:
    """A single name or index stands for a list of one."""
    values = value if isinstance(value, list) else [value]
    if not values or not all(type(item) in (int, str) for item in values):
        raise ValueError("should be a list of names or indices")
    return values


Names = Annotated[list[int | str], BeforeValidator(_as_name_list)]


class Group(HomeSettings):
    """Homes that are alike. A load belongs to the first group that takes it."""

    loads: Names = Field(["households"])
    """`"households"`, `"all"`, or a list of load indices, names and patterns such as `"LV 1*"`."""
    share: float = Field(1, ge=0, le=1)
    """The share of those loads to take, drawn by the seed from the ones that are still free."""


ColumnRole = Literal[
    "load",
    "load_name",
    "load_index",
    "bus",
    "bus_name",
    "bus_index",
    "phase",
    "meter",
    "group",
    "yearly_kwh",
    "pv_kwp",
    "battery_kwh",
    "battery_kw",
    "wallbox_kw",
    "heat_pump_kw",
    "water_heater_kw",
    "ignore",
]


class CustomerRegister(Settings):
    """A table with one row for each connection. See [Customer registers](customers.md)."""

    file: InputFile
    """The CSV or xlsx file."""
    group: str | None = None
    """The group of the rows that name none. Left out, the first under `homes`."""
    columns: dict[str, ColumnRole] = Field({})
    """Under a header that is not understood, what the column holds."""
    outdoor_c: float | None = Field(None, ge=-60, le=55)
    """Outdoor temperature for heat pumps whose group has no `heat_pump` table. Left out, it is
    `site_weather`'s."""
    sheet: str | None = None
    """The worksheet, if there are several."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, `.` or `,`, if the numbers leave it open."""
    encoding: str | None = None
    """The code page, such as `cp1250`, if the file is not Unicode."""


class Scale(Event):
    """Base load or PV is multiplied by a factor. A home's own `scenarios` stay as they are."""

    kind: Literal["scale"] = "scale"
    target: Literal["load", "pv"]
    """What is scaled."""
    factor: float = Field(ge=0, le=100)
    """The factor."""
    names: list[str] | None = Field(None, min_length=1)
    """Homes, loads or generators, by name or pattern. Left out, all."""


class Add(Roof, Event):
    """A further load or PV unit."""

    kind: Literal["add"] = "add"
    bus: Element
    """Index or name of its bus."""
    load_kw: float | None = Field(None, ge=-1e5, le=1e5)
    """Constant power, positive when consumed."""
    pv_kwp: float | None = Field(None, ge=0, le=1e5)
    """Rated power of PV."""
    phase: Literal["a", "b", "c", "abc"] = "abc"
    """Its phase in a three-phase study."""

    @model_validator(mode="after")
    def _adds_something(self) -> Self:
        if self.load_kw is None and self.pv_kwp is None:
            raise ValueError("give load_kw, pv_kwp or both")
        return self


CaseEvent = Annotated[
    Scale | Add | SlackVoltage | Tap | Derate | Outage | Switching | SubstationCap,
    Field(discriminator="kind"),
]


def network_events(events: Iterable[CaseEvent]) -> list[NetworkEvent]:
    """The events that change the network itself, and not the load or PV on it."""
    return [event for event in events if not isinstance(event, Scale | Add)]


class Misbehaviour(Settings):
    """Simulated homes that do not do as they should."""

    kind: Literal["refuse", "silent", "partial", "late"]
    """They decline every request, never answer, deliver part of the change, or deliver it late."""
    homes: Names | None = None
    """Their names, or patterns of them. Left out, all homes with devices."""
    share: float = Field(1, ge=0, le=1)
    """The share of those homes, drawn by the seed."""
    delivered_share: float = Field(0.5, ge=0, le=1)
    """For `partial`."""
    delay_minutes: float = Field(60, ge=0, le=1440)
    """For `late`."""

    @property
    def fails_to_deliver(self) -> bool:
        """The home confirms its schedule, and then does something else."""
        return self.kind in ("partial", "late")


class ExchangeSettings(Settings):
    """The folder through which real HEMS take part."""

    folder: Path
    """It holds `offers/` and any `heartbeats/`. The study adds `requests/`, `responses/` and
    `finished`."""
    wait_s: float = Field(600, ge=0)
    """How long to wait for a round's responses. A home that has not answered by then is silent."""

    @field_validator("folder")
    @classmethod
    def _holds_offers(cls, folder: Path, info: ValidationInfo) -> Path:
        folder = beside_settings_file(folder, info)
        if not (folder / "offers").is_dir():
            raise ValueError(f"there is no folder '{folder / 'offers'}'")
        return folder.resolve()


class CompareSettings(StrategySettings):
    """What `--compare` sets beside the plan."""

    methods: list[Literal["r2_alone", "surrogate", "epso", "opf", "hybrid"]] = Field([])
    """Other ways of planning to run too. `r2_alone` is `surrogate` on the paper's own R²."""


class Tariff(Settings):
    """A flat tariff for the homes' bills, in any one currency. The defaults are assumed."""

    import_per_kwh: float = Field(0.35, ge=0, le=1e6)
    """What a home pays."""
    export_per_kwh: float = Field(0.08, ge=0, le=1e6)
    """What it gets."""


class YearSettings(Settings):
    """What `dsoflex year` runs. `[compare]` sets the export cap and the dimming."""

    strategies: list[str] = Field(default_factory=lambda: list(STRATEGIES), min_length=1)
    """The ways of running the feeder; left out, all of them. `no_control` is always run."""
    foresight: bool = False
    """The planner knows the day's load and sun: the most that better forecasts could bring."""
    quick: bool = False
    """Plans only a sample of the days, and estimates the year's figures from it."""

    @field_validator("strategies")
    @classmethod
    def _are_registered(cls, keys: list[str]) -> list[str]:
        for key in keys:
            if key not in STRATEGIES:
                raise ValueError(f"{key!r:.60} is not one of {joined(list(STRATEGIES))}")
        return keys


class Case(Settings):
    """A study."""

    format_version: Literal[1] = 1
    """Version of this format."""
    name: str = Field("study", min_length=1, max_length=200)
    """Left out, it is the file's name."""
    description: str = ""
    """One line about the case."""
    seed: int = Field(1, ge=0)
    """The same seed gives the same result."""
    scenarios: int = Field(100, ge=1, le=MAX_SCENARIOS)
    """Scenarios that each home checks its trajectories in. A `pv_first` home draws more if
    `hems.confidence` needs them: 500 for 90 %."""
    grid: GridSettings
    """The feeder."""
    horizon: Horizon
    """The period that is planned."""
    limits: Limits = Limits()
    """What the feeder must keep."""
    homes: dict[str, Group] = Field({})
    """Groups of homes, each under a name of your choice. Other loads stay as they are."""
    customers: CustomerRegister | None = None
    """A register that says which loads are homes, and what each has."""
    overrides: dict[str, dict[str, Any]] = Field({})
    """Under a home's name, the keys of its group that differ; `battery = false` takes one away."""
    stages: Stages = Field([])
    """Stages of growth: for some years, the shares of the homes that have each device."""
    stage: int | None = None
    """The year of the stage that all commands but `appraise` study. Left out, the last."""
    default_pv: Roof | None = None
    """For all PV that does not say otherwise: of homes, events, hosting and the net itself."""
    site_weather: SiteWeatherFile | None = None
    """A year or more of the site's weather, to model PV and outdoor temperature from."""
    events: list[CaseEvent] = Field([])
    """Timed changes."""
    remedies: OperatorRemedies = OperatorRemedies()
    """Another fixed tap, Q(U), or a regulated transformer."""
    misbehaviour: list[Misbehaviour] = Field([])
    """Homes that refuse, stay silent or fail to deliver."""
    forecast: ForecastSettings = ForecastSettings()
    """How load and PV are forecast."""
    weather: SeriesFile | None = None
    """Weather forecasts for the PV model, over the history and the horizon."""
    files: MeterFormat = MeterFormat()
    """What files of scenarios, hot water and outdoor temperature leave open."""
    hems: HemsSettings = HemsSettings()
    """How simulated homes offer and answer."""
    method: Method = Method()
    """How the DSO plans."""
    envelopes: EnvelopeSettings = EnvelopeSettings()
    """How the limits at the homes' meters are made."""
    tariff: Tariff = Tariff()
    """What the homes pay and get."""
    exchange: ExchangeSettings | None = None
    """Where `external` homes put their messages."""
    compare: CompareSettings = CompareSettings()
    """What `--compare` adds."""
    year: YearSettings = YearSettings()
    """What `dsoflex year` runs."""
    appraisal: AppraisalSettings = AppraisalSettings()
    """What `dsoflex appraise` compares."""
    prices: Prices = Prices()
    """What it counts."""

    @property
    def stage_years(self) -> list[int]:
        """A case without stages has one, in the year of its horizon."""
        return [stage.year for stage in self.stages] or [self.horizon.clock_start.year]

    @field_validator("stage")
    @classmethod
    def _is_a_stage(cls, stage: int | None, info: ValidationInfo) -> int | None:
        years = [of_year.year for of_year in info.data.get("stages", [])]
        if stage is not None and "stages" in info.data and stage not in years:
            raise ValueError(f"should be the year of a stage, and the case has {years or 'none'}")
        return stage

    @field_validator("appraisal")
    @classmethod
    def _covers_the_stages(
        cls, appraisal: AppraisalSettings, info: ValidationInfo
    ) -> AppraisalSettings:
        years = [stage.year for stage in info.data.get("stages", [])]
        if not years and "horizon" in info.data:
            years = [info.data["horizon"].clock_start.year]
        if appraisal.until and years and appraisal.until < years[-1]:
            raise ValueError(f"until is {appraisal.until}, before the last stage, {years[-1]}")
        return appraisal
