"""From a case to everything that the study of one day starts with."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
import pandapower as pp

from dsoflex.case.growth import at_stage
from dsoflex.case.placement import PlacedHome, matching_names, place_homes, unknown_override_keys
from dsoflex.case.reading import CaseSource, case_data
from dsoflex.case.schema import Case, Group, Misbehaviour, network_events
from dsoflex.case.series_files import SeriesFiles
from dsoflex.core.bundle import package_version
from dsoflex.core.errors import InputProblems, bad_input
from dsoflex.core.horizon import Horizon
from dsoflex.core.notices import Notices
from dsoflex.core.rng import generator, sample
from dsoflex.core.settings import checked
from dsoflex.core.threads import Threads, single_threaded_blas
from dsoflex.grid.io.reading import Grid, read_grid
from dsoflex.grid.model.events import build_timeline
from dsoflex.grid.powerflow.feeder import ConnectionPoint, Feeder
from dsoflex.home.devices.base import Store
from dsoflex.home.devices.heat_pump import NO_OUTDOOR_TEMPERATURE
from dsoflex.home.model.home import Home, build_home, scenarios_to_prove
from dsoflex.study.inputs.events import with_events
from dsoflex.study.inputs.forecasts import ForecastCache
from dsoflex.study.inputs.injections import (
    Injection,
    SiteInjections,
    site_injections,
    stated_profiles,
)
from dsoflex.study.inputs.roofs import with_roofs
from dsoflex.study.inputs.sampling import Batch, sample_injections, under_one_sky
from dsoflex.study.inputs.scenarios import ScenarioModel

_PACKAGES = (
    "dsoflex",
    "numpy",
    "numba",
    "pandas",
    "pandapower",
    "pyomo",
    "highspy",
    "scikit-learn",
)


@dataclass(frozen=True)
class CaseInputs:
    """A case as read from its files."""

    case: Case
    origin: str
    """How messages name the case."""
    grid: Grid
    placed: dict[str, PlacedHome]
    forecasts: ForecastCache
    notices: Notices

    def description(self) -> dict[str, Any]:
        """The keys of `summary.json` that say what was studied, and with what."""
        three_phase = self.grid.three_phase
        unused_limits = None if three_phase else {"max_unbalance_percent"}
        return {
            "name": self.case.name,
            "grid": self.grid.name,
            "three_phase": three_phase,
            "homes": len(self.placed),
            "limits": self.case.limits.model_dump(exclude=unused_limits),
            "seed": self.case.seed,
            "versions": {name: package_version(name) for name in _PACKAGES},
        }


@dataclass(frozen=True)
class Setup(CaseInputs):
    """The network, the forecasts and each home in its starting state, for one day."""

    homes: dict[str, Home]
    misbehaving: dict[str, Misbehaviour]
    planning: ScenarioModel
    """What the plan is made for."""
    realised: ScenarioModel
    """The same with the surprise events; the very same object if there are none."""


def set_up(
    case: CaseSource,
    changes: Mapping[str, Any] | None = None,
    net: pp.pandapowerNet | None = None,
    threads: Threads | None = None,
) -> Setup:
    """Reads a case, its grid and its files. `changes` and `net` are those of `dsoflex.run`.

    With `threads`, profiles are forecast side by side. The result is the same.
    """
    inputs = read_inputs(case, changes, net)
    if threads and threads.count > 1:
        profiles = stated_profiles(inputs.case, inputs.grid, list(inputs.placed.values()))
        with single_threaded_blas():
            inputs.forecasts.prepare(profiles, threads)
    return assembled(inputs)


def read_inputs(
    case: CaseSource, changes: Mapping[str, Any] | None = None, net: pp.pandapowerNet | None = None
) -> CaseInputs:
    """The first half of `set_up`. Nothing is forecast yet."""
    data, origin, folder = case_data(case, changes)
    if net is not None and isinstance(data.setdefault("grid", {}), dict):
        data["grid"]["source"] = "a net in memory"
    context = {"folder": folder}
    problems = InputProblems()
    with problems.gather():
        settings = checked(Case, data, origin, context)
    problems += unknown_override_keys(data, origin)
    problems.raise_any()

    grid_source = settings.grid.source if net is None else net
    grid = read_grid(grid_source, three_phase=settings.grid.three_phase)
    placement = place_homes(settings, grid, origin, context)
    with problems.gather():
        placed = {home.name: home for home in at_stage(settings, placement.homes, origin)}
    with problems.gather():
        grid = replace(grid, net=settings.remedies.applied_to(grid.net, origin))
    problems.raise_any()
    grid = replace(grid, sites=placement.sites, notices=[*grid.notices, *placement.notices])
    notices = Notices(grid.notices)
    files = SeriesFiles(settings.horizon, settings.files, notices, settings.site_weather)
    profiles, roof_notices = with_roofs(grid.profiles, settings, placed, files.site_weather, origin)
    grid = replace(grid, profiles=profiles, notices=[*grid.notices, *roof_notices])
    notices.add(*roof_notices)
    forecasts = ForecastCache(settings, grid.profiles, files, notices)
    return CaseInputs(settings, origin, grid, placed, forecasts, notices)


def with_homes(setup: Setup, placed: dict[str, PlacedHome]) -> Setup:
    """The same day with other settings for its homes. No forecast is made twice."""
    inputs = CaseInputs(
        setup.case, setup.origin, setup.grid, placed, setup.forecasts, setup.notices
    )
    return assembled(inputs)


def on_day(setup: Setup, start: datetime) -> Setup:
    """The same case from another `start`. No file is read and no network factorised again."""
    horizon = checked(Horizon, dict(setup.case.horizon) | {"start": start}, setup.origin)
    return assembled(for_horizon(setup, horizon), other_day=setup)


def for_horizon(inputs: CaseInputs, horizon: Horizon, *, foresight: bool = False) -> CaseInputs:
    """The same inputs on other steps. With `foresight`, forecasts are what really happened."""
    case = inputs.case.model_copy(update={"horizon": horizon})
    notices = Notices(inputs.grid.notices)
    files = inputs.forecasts.files.for_horizon(horizon, notices)
    forecasts = ForecastCache(case, inputs.grid.profiles, files, notices, foresight=foresight)
    return CaseInputs(case, inputs.origin, inputs.grid, inputs.placed, forecasts, notices)


def assembled(
    inputs: CaseInputs,
    *,
    other_day: Setup | None = None,
    stores: Mapping[str, Sequence[Store]] | None = None,
) -> Setup:
    """The second half of `set_up`. It takes the factorised network of any `other_day`.

    `stores` stand in for the devices' own.
    """
    case = inputs.case
    problems = InputProblems()
    if not case.exchange and any(home.settings.external for home in inputs.placed.values()):
        problems.add(inputs.origin, "exchange", "is missing, but some homes are external")
    with problems.gather():
        misbehaving = _misbehaving(inputs)
    with problems.gather():
        build_timeline(inputs.grid.net, case.horizon, network_events(case.events), inputs.origin)
    with problems.gather(), single_threaded_blas():
        planning, realised = scenario_models(inputs, other_day)
        homes = _homes(inputs, planning.injections, stores or {})
    problems.raise_any()
    return Setup(
        **vars(inputs), homes=homes, misbehaving=misbehaving, planning=planning, realised=realised
    )


def scenario_models(
    inputs: CaseInputs, other_day: Setup | None
) -> tuple[ScenarioModel, ScenarioModel]:
    """The planning model and the realised one, on the same connection points."""
    case = inputs.case
    homes = list(inputs.placed.values())
    sites = site_injections(case, inputs.grid, homes, inputs.forecasts, inputs.origin)
    inputs.notices.add(*sites.assumptions)

    def injections(*, surprises: bool) -> list[Injection]:
        context = (case, inputs.grid, inputs.forecasts, inputs.origin)
        return under_one_sky(with_events(sites.injections, *context, surprises=surprises))

    all_injections = injections(surprises=True)
    used = {point for injection in all_injections for point, _ in injection.shares}
    points = sorted(used | set(sites.device_points.values()))
    if not points:
        cause = "has no supplied load or generator, so nothing to study"
        raise bad_input(inputs.origin, "grid", cause)

    feeder = _feeder(inputs, points, sites, other_day, surprises=True)
    realised = ScenarioModel(feeder, all_injections, sites.device_points, case.seed)
    if all(event.known for event in case.events):
        return realised, realised
    feeder = _feeder(inputs, points, sites, other_day, surprises=False)
    planning = ScenarioModel(feeder, injections(surprises=False), sites.device_points, case.seed)
    return planning, realised


def _feeder(
    inputs: CaseInputs,
    points: list[ConnectionPoint],
    sites: SiteInjections,
    other_day: Setup | None,
    *,
    surprises: bool,
) -> Feeder:
    case = inputs.case
    events = [event for event in network_events(case.events) if surprises or event.known]
    timeline = build_timeline(inputs.grid.net, case.horizon, events, inputs.origin)
    if other_day:
        model = other_day.realised if surprises else other_day.planning
        return model.feeder.with_timeline(timeline)
    position = {point: n for n, point in enumerate(points)}
    inverters = [
        (position[point], share * injection.rated_kw, injection.inverter)
        for injection in sites.injections
        for point, share in injection.shares
        if injection.inverter
    ]
    return Feeder(
        inputs.grid.net,
        points,
        timeline,
        case.limits,
        three_phase=inputs.grid.three_phase,
        inverters=inverters,
        homes=set(sites.device_points.values()),
    )


def _homes(
    inputs: CaseInputs,
    injections: Sequence[Injection],
    stores: Mapping[str, Sequence[Store]],
) -> dict[str, Home]:
    case = inputs.case
    owned: dict[str, list[Injection]] = defaultdict(list)
    for injection in injections:
        owned[injection.owner].append(injection)
    problems = InputProblems()
    homes = {}
    for name, home in inputs.placed.items():
        heat_pump = home.settings.heat_pump
        lacks_weather = heat_pump and heat_pump.needs_site_weather and not case.site_weather
        if lacks_weather and name not in stores:
            if home.register_row and not case.homes.get(home.group, Group()).heat_pump:
                cause = "is needed for the register's heat pumps, or else a [site_weather] table"
                problems.add(inputs.origin, "customers.outdoor_c", cause)
            else:
                problems.add(inputs.origin, f"{home.field}.heat_pump", NO_OUTDOOR_TEMPERATURE)
            continue
        with problems.gather():
            homes[name] = build_home(
                name,
                home.settings,
                inputs.forecasts.files.device_context(generator(case.seed, "habits", name)),
                _net_load_scenarios_kw(case, home, owned[name]),
                expected_kw=np.sum([injection.mean_kw for injection in owned[name]], axis=0),
                confidence=case.hems.confidence,
                end_state=case.hems.end_state or "default",
                out_of_sample=True,
                stores=stores.get(name),
            )
    problems.raise_any()
    return homes


def _net_load_scenarios_kw(case: Case, home: PlacedHome, injections: list[Injection]) -> np.ndarray:
    """[scenario, step]. A home with a scenario file checks itself in exactly those scenarios."""
    from_file_kw = [
        injection.scale * injection.forecast.user_scenarios
        for injection in injections
        if injection.forecast.user_scenarios is not None
    ]
    others = [injection for injection in injections if injection.forecast.user_scenarios is None]
    count = case.scenarios
    if from_file_kw:
        count = len(from_file_kw[0])
    elif home.settings.battery and home.settings.battery.mode == "pv_first":
        count = max(count, scenarios_to_prove(case.hems.confidence))
    sampled_kw = sample_injections(others, case.seed, "home", Batch(0, count))
    # Drawn scenarios are many, and single precision to begin with.
    precision = float if from_file_kw else np.float32
    return np.asarray(np.sum([*from_file_kw, *sampled_kw], axis=0, dtype=precision))


def _misbehaving(inputs: CaseInputs) -> dict[str, Misbehaviour]:
    """A home follows the first entry that takes it."""
    names = [
        name
        for name, home in inputs.placed.items()
        if home.settings.devices and not home.settings.external
    ]
    problems = InputProblems()
    misbehaving: dict[str, Misbehaviour] = {}
    for number, entry in enumerate(inputs.case.misbehaviour):
        with problems.gather():
            field = f"misbehaviour.{number}.homes"
            named: set[str] = set()
            for pattern in entry.homes or ["*"]:
                named.update(matching_names(pattern, names, inputs.origin, field))
            free = [name for name in names if name in named and name not in misbehaving]
            count = int(entry.share * len(named) + 0.5)
            rng = generator(inputs.case.seed, "misbehaviour", number)
            misbehaving |= dict.fromkeys(sample(free, count, rng), entry)
    problems.raise_any()
    return misbehaving
