"""Everything that draws or feeds power and is not controlled: base loads, PV, other sites."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dsoflex.case.placement import PlacedHome
from dsoflex.case.schema import Case, MeterSource, Pv, Roof
from dsoflex.core.errors import InputProblems, bad_input
from dsoflex.core.notices import WARNING, quoted_names
from dsoflex.forecast.models import Kind
from dsoflex.grid.io.findings import power_share
from dsoflex.grid.io.reading import Grid
from dsoflex.grid.io.sites import MAX_DWELLING_KW
from dsoflex.grid.model.inverter import Inverter
from dsoflex.grid.model.profiles import (
    DEFAULT_PV_PROFILE,
    HOUSEHOLD_PROFILES,
    MIXED_HOUSEHOLDS_PROFILE,
)
from dsoflex.grid.powerflow.feeder import ConnectionPoint
from dsoflex.study.inputs.forecasts import ForecastCache, SeriesForecast, from_scenarios
from dsoflex.study.inputs.roofs import roof_profile
from dsoflex.study.inputs.sites import (
    CONSTANT,
    MeterAssignment,
    Shares,
    Site,
    case_sites,
    require_profile,
    shares_of,
    single_point,
)

DEFAULT_YEARLY_KWH = 3500
# Above this, a building holds several households, whose peaks do not coincide.
_SEVERAL_HOUSEHOLDS_KW = 2 * MAX_DWELLING_KW


@dataclass(frozen=True, eq=False)
class Injection:
    """p = scale·series in kW, positive when consumed, and q = tan_phi·p."""

    owner: str
    """The name of its home, site or event."""
    forecast: SeriesForecast
    scale: np.ndarray
    """[step]"""
    shares: Shares
    tan_phi: float = 0.0
    is_pv: bool = False
    rated_kw: float = 0.0
    """Of PV."""
    inverter: Inverter | None = None

    @property
    def mean_kw(self) -> np.ndarray:
        """[step]"""
        return self.scale * self.forecast.mean

    @property
    def range_kw(self) -> np.ndarray:
        """Both plausible ends, [2, step]."""
        extremes = self.forecast.extremes
        return self.scale * (np.array([self.forecast.mean] * 2) if extremes is None else extremes)


class SiteInjections(NamedTuple):
    injections: list[Injection]
    device_points: dict[str, ConnectionPoint]
    """Where each home's controllable devices are connected."""
    assumptions: list[str]
    """Sentences for the user."""


def site_injections(
    case: Case, grid: Grid, homes: Sequence[PlacedHome], forecasts: ForecastCache, origin: str
) -> SiteInjections:
    """The injections of every supplied site, as if there were no events."""
    builder = _InjectionBuilder(case, grid, forecasts, meter_labels(homes), origin)
    home_at = {home.site: home for home in homes}
    problems = InputProblems()
    injections: list[Injection] = []
    device_points = {}
    for site in case_sites(case, grid, origin):
        with problems.gather():
            if home := home_at.get(site.row):
                injections += builder.of_home(home, site)
                phase = home.settings.device_phase or home.settings.phase
                device_points[home.name] = single_point(grid, site, phase)
            elif site.supplied:
                injections += builder.of_other_site(site)
    problems.raise_any()
    assumptions = builder.assumptions(injections)
    if case.remedies.q_u:
        injections = list(map(_under_q_u, injections))
    return SiteInjections(injections, device_points, assumptions)


def _under_q_u(injection: Injection) -> Injection:
    has_curve = injection.inverter and injection.inverter.mode == "q_u"
    if has_curve or not injection.is_pv:
        return injection
    return replace(injection, inverter=Inverter(mode="q_u"), tan_phi=0.0)


def stated_profiles(case: Case, grid: Grid, homes: Sequence[PlacedHome]) -> list[tuple[str, Kind]]:
    """Profiles that `site_injections` will forecast, as far as the net and the roofs name them.

    PV comes first, since it takes longest.
    """
    profiles: list[tuple[str, Kind]] = [
        (roof_profile(home.settings.pv, case), "pv") for home in homes if home.settings.pv
    ]
    if not case.grid.site_profiles:
        with_own_load = [
            home.site
            for home in homes
            if home.settings.meter or home.settings.scenarios or home.settings.profile
        ]
        sites = grid.sites.drop(index=with_own_load)
        sites = sites[sites["supplied"] & (sites["p_kw"] != 0)]
        profiles += [(name, "pv") for name in sites.loc[sites["kind"] == "pv", "profile"]]
        profiles += [(name, "load") for name in sites.loc[sites["kind"] == "load", "profile"]]
    known = set(grid.profiles.names)
    return [(name, kind) for name, kind in profiles if name in known]


def meter_labels(homes: Sequence[PlacedHome]) -> set[str]:
    """What meter files may call the homes: their names, and the meter ids of a register."""
    meters = [home.settings.meter for home in homes if home.register_row]
    return {home.name for home in homes} | {meter.home for meter in meters if meter and meter.home}


def pv_injection(
    owner: str, forecast: SeriesForecast, kwp: float, shares: Shares, inverter: Inverter
) -> Injection:
    """A PV unit whose `forecast` is in kW per kWp."""
    tan_phi = -inverter.q_kvar(np.ones(1))[0]
    scale = np.full(len(forecast.mean), -kwp, float)
    return Injection(
        owner, forecast, scale, shares, tan_phi, is_pv=True, rated_kw=kwp, inverter=inverter
    )


class _InjectionBuilder:
    """Chooses the series and the size of each site's injections, and notes what it assumes."""

    def __init__(
        self, case: Case, grid: Grid, forecasts: ForecastCache, homes: set[str], origin: str
    ) -> None:
        self._case = case
        self._grid = grid
        self._forecasts = forecasts
        self._origin = origin
        self._meters = MeterAssignment(homes)
        forecasts.files.known_homes = frozenset(homes)
        self._ones = np.ones(len(case.horizon))
        self._assumed: dict[str, list[Injection]] = defaultdict(list)
        self._from_files: set[Injection] = set()
        self._factor_ratios: dict[str, float] = {}

    def assumptions(self, injections: Sequence[Injection]) -> list[str]:
        """A sentence for each assumption, with its sites and their share of all `injections`."""
        all_kw = self._sizes_kw(injections)
        sentences = []
        for text, affected in self._assumed.items():
            names = quoted_names(dict.fromkeys(injection.owner for injection in affected), most=3)
            sentences.append(f"{text}: {names} ({power_share(self._sizes_kw(affected), all_kw)}).")
        return sentences

    def _sizes_kw(self, injections: Sequence[Injection]) -> np.ndarray:
        """The stated or rated power of each; for a user's series, its expected peak."""
        sizes_kw = []
        for injection in injections:
            kw = injection.mean_kw if injection in self._from_files else injection.scale
            sizes_kw.append(kw[np.abs(kw).argmax()])
        return np.round(sizes_kw, 6)

    def _assume(self, text: str, *affected: Injection) -> None:
        self._assumed[text] += affected

    def of_home(self, home: PlacedHome, site: Site) -> list[Injection]:
        settings = home.settings
        require_profile(
            self._grid.profiles, settings.profile, self._origin, f"{home.field}.profile"
        )
        injections = self._base_load(home, site)
        if settings.pv and home.register_row and any(part.is_pv for part in injections):
            text = "The register's kWp is counted on top of the PV or export in the readings"
            self._assume(WARNING + text, *injections)
        if settings.pv:
            injections.append(self._roof(settings.pv, site, settings.pv.phase or settings.phase))
        phases = {settings.phase, settings.device_phase, settings.pv and settings.pv.phase}
        if phases - {None, "abc"} and not self._grid.three_phase:
            self._assume("Homes' phases are not used, as grid.three_phase is off", *injections)
        stated_phases = {letter for phase in phases for letter in phase or ""}
        if self._grid.three_phase and not all(site.phase_shares[p] for p in stated_phases):
            text = "Homes use a phase that their load lacks in the net; check that the bus has it"
            self._assume(text, injections[0])
        device_phase = settings.device_phase or settings.phase
        if settings.devices and self._is_spread_by_guess(site, device_phase):
            text = "Devices of homes without a phase are spread over all three, hiding unbalance"
            self._assume(text, injections[0])
        return injections

    def of_other_site(self, site: Site, phase: str | None = None) -> list[Injection]:
        shares = shares_of(self._grid, site, phase)
        if site.profile == CONSTANT:
            return [self._held(site, shares)]
        is_reactive_only = site.p_kw == 0 and site.q_kvar != 0
        if site.kind == "load" and (site.profile or site.building) and not is_reactive_only:
            return [self._profiled_load(site, shares, is_home=False)]
        if site.kind == "pv" and site.p_kw < 0:
            return [self._pv_plant(site, shares)]
        held = self._held(site, shares)
        if site.p_kw == site.q_kvar == 0:
            self._assume("Generators, storage and other sites at zero stay at zero", held)
            return []
        if site.profile:
            return [replace(held, forecast=self._forecasts.profile(site.profile, "load"))]
        text = (
            "Other sites without a profile hold their stated power all day, which can hide a "
            "violation; grid.site_profiles gives them one"
        )
        self._assume(text, held)
        return [held]

    def _held(self, site: Site, shares: Shares) -> Injection:
        """The site at its stated power in every step."""
        # A site with reactive power alone still needs an active power to hang it on.
        p_kw = site.p_kw or (1e-9 if site.q_kvar else 0.0)
        tan_phi = site.q_kvar / p_kw if p_kw else 0.0
        return Injection(site.name, self._forecasts.constant, p_kw * self._ones, shares, tan_phi)

    def _base_load(self, home: PlacedHome, site: Site) -> list[Injection]:
        settings = home.settings
        shares = shares_of(self._grid, site, settings.phase)
        if settings.scenarios:
            forecast = from_scenarios(self._forecasts.files.scenarios(settings.scenarios))
            net_load = Injection(home.name, forecast, self._ones, shares)
            self._from_files.add(net_load)
            text = "Homes with their own scenarios follow those, without reactive power"
            self._assume(text, net_load)
            return [net_load]
        states_load = settings.meter or settings.profile or settings.yearly_kwh is not None
        if home.register_row and not states_load:
            # A register also lists pumps and shops, which a household's profile would flatter.
            return self.of_other_site(site, settings.phase) or [self._held(site, shares)]
        if not settings.meter:
            return [self._profiled_load(site, shares, settings.profile, settings.yearly_kwh)]
        injections = self._metered(home, site, settings.meter, shares)
        if all(injection.is_pv for injection in injections):
            load = self._profiled_load(site, shares)
            self._assume("Homes whose readings hold only PV take their load from a profile", load)
            injections.append(load)
        return injections

    def _metered(
        self, home: PlacedHome, site: Site, source: MeterSource, shares: Shares
    ) -> list[Injection]:
        metered = list(self._forecasts.files.meter(source).homes)
        register = self._case.customers
        if register and home.register_row and source.home and source.home not in metered:
            cause = f"{source.file.name} has no meter '{source.home}', only {quoted_names(metered)}"
            raise bad_input(register.file, f"row {home.register_row}", cause)
        label, assumption = self._meters.assign(site.name, source, metered)
        injections = [
            Injection(site.name, forecast, -self._ones, shares, is_pv=True, rated_kw=forecast.peak)
            if kind == "pv"
            else Injection(site.name, forecast, self._ones, shares, site.tan_phi)
            for kind, forecast in self._forecasts.meter(source, label).items()
        ]
        self._from_files.update(injections)
        if assumption:
            self._assume(assumption, *injections)
        if site.p_kw == 0:
            text = f"Metered loads that the net has at zero draw {site.tan_phi} kvar per kW"
            if loads := [injection for injection in injections if not injection.is_pv]:
                self._assume(text, *loads)
        return injections

    def _profiled_load(
        self,
        site: Site,
        shares: Shares,
        profile: str | None = None,
        yearly_kwh: float | None = None,
        *,
        is_home: bool = True,
    ) -> Injection:
        """`profile` and `yearly_kwh` are what the case says, in place of what the net does."""
        profiles = self._grid.profiles
        profile = profile or site.profile
        if profile == CONSTANT:
            held = self._held(site, shares)
            if yearly_kwh is None:
                return held
            return replace(held, scale=yearly_kwh / 8760 * self._ones, tan_phi=site.tan_phi)
        assumption = ""
        if yearly_kwh is None and site.scaled_to_zero:
            assumption = "Loads scaled to zero draw nothing"
        elif yearly_kwh is None and site.p_kw == 0:
            yearly_kwh = DEFAULT_YEARLY_KWH
            assumption = (
                f"Loads at zero follow a standard household profile of {yearly_kwh} kWh a year, "
                f"with {site.tan_phi} kvar per kW"
            )
        elif yearly_kwh is None and not profile:
            what = "Households" if is_home or site.household else "Larger buildings"
            assumption = (
                f"{what} without a profile follow a standard household one, which reaches their "
                "stated power once a year"
            )
        if not profile and not is_home and site.p_kw > _SEVERAL_HOUSEHOLDS_KW:
            profile = MIXED_HOUSEHOLDS_PROFILE
        profile = profile or HOUSEHOLD_PROFILES[site.row % len(HOUSEHOLD_PROFILES)]
        peak_kw = site.p_kw if yearly_kwh is None else yearly_kwh / profiles.yearly_kwh(profile)
        tan_phi = site.tan_phi
        if profile == site.profile:
            tan_phi *= self._reactive_over_active(profile)
        forecast = self._forecasts.profile(profile, "load")
        load = Injection(site.name, forecast, peak_kw * self._ones, shares, tan_phi)
        if assumption:
            self._assume(assumption, load)
        return load

    def _reactive_over_active(self, profile: str) -> float:
        """The ratio of a profile's two factors, over the history and the horizon."""
        if profile not in self._factor_ratios:
            index = self._forecasts.index
            active = self._grid.profiles.power(profile, index).sum()
            reactive = self._grid.profiles.reactive(profile, index).sum()
            self._factor_ratios[profile] = reactive / active if active else 1.0
        return self._factor_ratios[profile]

    def _roof(self, pv: Pv, site: Site, phase: str | None) -> Injection:
        shares = ((single_point(self._grid, site, phase), 1.0),)
        profile = roof_profile(pv, self._case)
        forecast = self._forecasts.profile(profile, "pv")
        roof = pv_injection(site.name, forecast, pv.kwp, shares, pv.inverter)
        if not pv.profile:
            self._assume_roof(profile, roof)
        if self._is_spread_by_guess(site, phase):
            self._assume("PV without a phase is spread over all three, hiding unbalance", roof)
        return roof

    def _pv_plant(self, site: Site, shares: Shares) -> Injection:
        profile = site.profile or roof_profile(Roof(), self._case)
        forecast = self._forecasts.profile(profile, "pv")
        inverter = self._case.grid.inverter
        plant = pv_injection(site.name, forecast, -site.p_kw, shares, inverter or Inverter())
        if not inverter:
            plant = replace(plant, tan_phi=site.tan_phi)
        if not site.profile:
            self._assume("The stated power of PV units without a profile is their kWp", plant)
            self._assume_roof(profile, plant)
        return plant

    def _assume_roof(self, profile: str, pv: Injection) -> None:
        if profile == DEFAULT_PV_PROFILE:
            yearly_kwh = self._grid.profiles.yearly_kwh(profile)
            self._assume(f"PV is on a German roof of {yearly_kwh:.0f} kWh per kWp a year", pv)
        else:
            self._assume(f"PV follows the profile '{profile}'", pv)

    def _is_spread_by_guess(self, site: Site, phase: str | None) -> bool:
        """Nothing says which phase to take, though the study tells them apart."""
        is_spread = single_point(self._grid, site, phase).phase == "abc"
        return self._grid.three_phase and phase is None and is_spread
