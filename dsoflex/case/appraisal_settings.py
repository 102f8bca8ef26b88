"""The case file's `[[stages]]`, `[appraisal]` and `[prices]`."""

from collections import Counter
from itertools import pairwise
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, field_validator

from dsoflex.core.settings import Settings
from dsoflex.grid.model.regulators import OnLoadTapChanger

Share = Annotated[float, Field(ge=0, le=1)]
GROWING = ("pv", "battery", "vehicle", "heat_pump")


class Stage(Settings):
    """The uptake from one year until the next stage.

    Each share is of the homes whose group describes that device. A home keeps what it has once got,
    and batteries go to homes with PV first. A share that is left out stays as it was, from 0.
    A device that no stage names stays as the groups say.
    """

    year: int = Field(ge=1990, le=2150)
    """The calendar year that it stands for. Load and sun are the recorded ones in every stage."""
    pv: Share | None = None
    """The share of homes with PV."""
    battery: Share | None = None
    """With a battery."""
    vehicle: Share | None = None
    """With a car."""
    heat_pump: Share | None = None
    """With a heat pump."""


def _only_grow(stages: list[Stage]) -> list[Stage]:
    causes = [
        f"the years must rise, but {later.year} follows {earlier.year}"
        for earlier, later in pairwise(stages)
        if later.year <= earlier.year
    ]
    for kind in GROWING:
        shares = [(stage.year, getattr(stage, kind)) for stage in stages]
        stated = [(year, share) for year, share in shares if share is not None]
        causes += [
            f"{kind} falls from {before:g} to {share:g} in {year}, but a home keeps what it has"
            for (_, before), (year, share) in pairwise(stated)
            if share < before
        ]
    if causes:
        raise ValueError("; ".join(causes))
    return stages


Stages = Annotated[list[Stage], AfterValidator(_only_grow)]


class Price(Settings):
    """A number with its source. A bare number is taken as assumed."""

    value: float = Field(ge=0, le=1e9, strict=True)
    """In the case's currency."""
    source: str = Field("assumed", min_length=1, max_length=300)
    """Where it comes from, for the report."""


def _with_source(value: object) -> Any:
    return value if isinstance(value, dict | Price) else {"value": value}


def _is_a_rate(price: Price) -> Price:
    if price.value > 0.5:
        raise ValueError(f"should be a share such as 0.05, not {price.value:g}")
    return price


def _is_a_life(price: Price) -> Price:
    if not (1 <= price.value <= 200 and price.value.is_integer()):
        raise ValueError(f"should be whole years from 1 to 200, not {price.value:g}")
    return price


CostTables = Annotated[Price, BeforeValidator(_with_source)]
Life = Annotated[CostTables, AfterValidator(_is_a_life)]
_EDISGO = "eDisGo's default, from the dena distribution study of 2012"
_STROMNEV = "German StromNEV, Anlage 1"


class Prices(Settings):
    """What `dsoflex appraise` counts. Each is a number, or `{ value = …, source = "…" }`."""

    currency: str = Field("€", min_length=1, max_length=8)
    """How the report writes it."""
    cable_per_km: CostTables = Price(value=60_000, source=f"{_EDISGO}; rural, and 100,000 in towns")
    """A cable, laid, per km."""
    transformer: CostTables = Price(value=10_000, source=_EDISGO)
    """A transformer of any size, installed."""
    regulated_transformer: CostTables = Price(value=25_000)
    """A regulated transformer of any size, installed."""
    tap_change: CostTables = Price(value=500)
    """Setting one transformer to another fixed tap."""
    q_u_per_inverter: CostTables = Price(value=100)
    """Setting one PV inverter to Q(U)."""
    curtailed_per_kwh: CostTables = Price(value=0.08)
    """A kWh of generation that is curtailed, by the operator or by a home."""
    unserved_per_kwh: CostTables = Price(value=10)
    """A kWh of load that is not served."""
    losses_per_kwh: CostTables = Price(value=0.10)
    """A kWh lost in cables and transformers."""
    home_per_year: CostTables = Price(value=150, source="German § 14a, module 1, pays 110 to 190")
    """The yearly payment to a home that takes part."""
    shifted_per_kwh: CostTables = Price(value=0)
    """The payment for a kWh that a home shifts."""
    discount_rate: Annotated[CostTables, AfterValidator(_is_a_rate)] = Price(
        value=0.05, source="eGo's default"
    )
    """The yearly discount rate, without inflation."""
    cable_life_years: Life = Price(value=40, source=f"{_STROMNEV}: 40 to 45")
    """The years over which a cable is written off."""
    transformer_life_years: Life = Price(value=35, source=f"{_STROMNEV}: 30 to 35")
    """The years over which a transformer is written off."""


class Cable(Settings):
    """A cable of the catalogue."""

    name: str = Field(min_length=1, max_length=100)
    """As the results call it."""
    r_ohm_per_km: float = Field(gt=0, le=10)
    """Resistance. In three phases, the zero-sequence impedance is four times this one."""
    x_ohm_per_km: float = Field(0.08, gt=0, le=2)
    """Reactance."""
    max_i_ka: float = Field(gt=0, le=3)
    """Rated current."""
    price_per_km: CostTables | None = None
    """Left out, `prices.cable_per_km`."""


class Transformer(Settings):
    """A transformer of the catalogue. It has the voltages and the vector group of the old one."""

    name: str = Field(min_length=1, max_length=100)
    """As the results call it."""
    sn_kva: float = Field(ge=5, le=1e4)
    """Rated power."""
    vk_percent: float = Field(4.0, gt=0, le=20)
    """Short-circuit voltage."""
    vkr_percent: float = Field(1.2, ge=0, validate_default=True)
    """Its resistive part."""
    pfe_kw: float = Field(0.5, ge=0, le=100)
    """No-load losses."""
    price: CostTables | None = None
    """Left out, `prices.transformer`."""
    regulated_price: CostTables | None = None
    """With a regulator. Left out, `prices.regulated_transformer`."""

    @field_validator("vkr_percent")
    @classmethod
    def _is_below_vk(cls, vkr_percent: float, info: ValidationInfo) -> float:
        if vkr_percent >= info.data.get("vk_percent", float("inf")):
            raise ValueError("should be below vk_percent")
        return vkr_percent


_Part = TypeVar("_Part", Cable, Transformer)


def _named_once(parts: list[_Part]) -> list[_Part]:
    if doubled := [name for name, count in Counter(p.name for p in parts).items() if count > 1]:
        raise ValueError(f"each needs a name of its own, but '{doubled[0]}' comes twice")
    return parts


_CABLES = [
    Cable(name="NAYY 4x150", r_ohm_per_km=0.206, max_i_ka=0.275),
    Cable(name="NAYY 4x240", r_ohm_per_km=0.125, max_i_ka=0.364),
]
# Load and no-load losses in kW: the first tier of the EU's ecodesign regulation 548/2014.
_LOSSES_KW = {
    630: (6.5, 0.6),
    100: (1.75, 0.145),
    160: (2.35, 0.21),
    250: (3.25, 0.3),
    400: (4.6, 0.43),
    800: (8.4, 0.65),
    1000: (10.5, 0.77),
}
_TRANSFORMERS = [
    Transformer(
        name=f"{sn_kva} kVA",
        sn_kva=sn_kva,
        vk_percent=4 if sn_kva <= 630 else 6,
        vkr_percent=round(100 * load_kw / sn_kva, 3),
        pfe_kw=no_load_kw,
    )
    for sn_kva, (load_kw, no_load_kw) in _LOSSES_KW.items()
]


class AppraisalSettings(Settings):
    """What `dsoflex appraise` compares."""

    until: int | None = Field(None, ge=1990, le=2200)
    """The last year that is counted. Left out, ten years after the last stage."""
    participation: list[Annotated[float, Field(gt=0, le=1)]] = Field([1.0, 0.5], min_length=1)
    """Shares of the homes that take part. The options have the first; the others are compared."""
    placements: int = Field(3, ge=1, le=100)
    """How many random placements of the devices are compared. The options have the first."""
    sampled_days: int = Field(16, ge=6, le=4000)
    """About so many days of each stage are planned, to estimate what flexibility does."""
    search_networks: int = Field(300, ge=0, le=100_000)
    """How many networks one search for a cheaper reinforcement may solve."""
    cables: Annotated[list[Cable], AfterValidator(_named_once)] = _CABLES
    """The catalogue: NAYY 4x150 and 4x240 by default. The usual rule lays the first."""
    transformers: Annotated[list[Transformer], AfterValidator(_named_once)] = _TRANSFORMERS
    """The catalogue: 630 kVA, and 100 to 1,000 kVA, by default. The usual rule takes the first."""
    regulated: bool = True
    """Whether each transformer can also be had as a regulated one."""
    regulator: OnLoadTapChanger = OnLoadTapChanger()
    """The regulator of those."""
