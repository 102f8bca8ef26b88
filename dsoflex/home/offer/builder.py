"""From a home to its offer."""

import numpy as np

from dsoflex.exchange.bounds import Bounds
from dsoflex.exchange.messages import ErrorRates, Offer
from dsoflex.exchange.reaction import Reaction, SelfConsumption
from dsoflex.exchange.surrogate import Surrogate
from dsoflex.home.devices.base import StepParameters
from dsoflex.home.model.dynamics import DECIMALS
from dsoflex.home.model.home import Home, trajectory
from dsoflex.home.model.settings import HemsSettings
from dsoflex.home.offer.extremes import full_swings
from dsoflex.home.offer.samples import LabelledSamples, labelled_samples, random_schedules
from dsoflex.home.offer.search import search

_BYTES_PER_STEP = {"tuned": 1300, "paper": 1000}
"""For the certified trajectories. With each kind of model, an offer then has up to 2,000."""
_FEWEST_CERTIFIED = 20


def default_offer(home: Home) -> Offer:
    """What the home does when left alone, and no flexibility."""
    default_kw = trajectory(home.default)
    base_kw = (home.meter_kw(home.default) - default_kw).round(DECIMALS)
    return Offer(
        home=home.name,
        horizon=home.horizon,
        base_kw=base_kw,
        default_kw=default_kw,
        reaction=_reaction(home, base_kw) if home.takes_surplus else None,
        self_consumption=_self_consumption(home),
    )


def certified_offer(home: Home, certified: np.ndarray, settings: HemsSettings) -> Offer:
    """The default offer with the trajectories that the home promises to accept, if it has any.

    `certified` are their schedules [row, device, step], the default first.
    """
    offer = default_offer(home)
    if home.infeasibility or not home.stores:
        return offer
    meters_kw = home.meters_kw(certified).round(3) if home.takes_surplus else None
    offer = _updated(offer, trajectories_kw=trajectory(certified), meters_kw=meters_kw)
    return _within_size(offer, _BYTES_PER_STEP[settings.surrogate] * max(home.step_count, 100))


def make_offer(
    home: Home, certified: np.ndarray, settings: HemsSettings, rng: np.random.Generator
) -> Offer:
    """The certified offer with a model of the home's feasible set, and that model's error rates."""
    offer = certified_offer(home, certified, settings)
    if not offer.flexible:
        return offer
    surrogate, bounds = _fit_model(home.on_boundary, trajectory(certified), settings, rng)
    offer = _updated(offer, surrogate=surrogate, bounds=bounds)
    test_samples = labelled_samples(home.on_boundary, settings.samples, rng)
    return _updated(offer, error_rates=error_rates(offer, test_samples))


def error_rates(offer: Offer, samples: LabelledSamples) -> ErrorRates:
    """How often the offer's surrogate and bounds misjudge the samples."""
    false_rejects = ~offer.accepts(samples.feasible_kw)
    false_accepts = offer.accepts(samples.infeasible_kw)
    return ErrorRates(
        false_reject=_rate(false_rejects),
        false_accept=_rate(false_accepts),
        feasible=len(false_rejects),
        infeasible=len(false_accepts),
        unsettled=samples.unsettled,
    )


def _reaction(home: Home, base_kw: np.ndarray) -> Reaction:
    """The shadow store of `model.pv_first` as the meter sees it, before the losses."""
    store = home.stores[-1]
    step = StepParameters(*store.parameters[0].item())
    meter_kwh_per_kwh = home.horizon.hours / step.charge
    taper_start = (step.taper_kw - step.max_kw) / step.taper_slope if step.taper_slope else step.low
    states = np.unique([step.low, np.clip(taper_start, step.low, step.high), step.high])[::-1]
    # A night's room is told at dawn in one sum, which hides the charge that the night began with.
    gained_kwh = np.zeros(home.step_count)
    untold_kwh = step.high - store.initial
    for t, no_surplus in enumerate(home.no_surplus):
        if no_surplus:
            untold_kwh -= step.min_kw * step.discharge
        else:
            gained_kwh[t] = min(untold_kwh, step.high - step.low)
            untold_kwh = 0.0
    return Reaction(
        expected_kw=(base_kw - home.expected_kw).round(4),
        room_kwh=((step.high - states) * meter_kwh_per_kwh).round(4),
        max_kw=np.minimum(step.max_kw, step.taper_kw - step.taper_slope * states).round(4),
        gained_kwh=(gained_kwh * meter_kwh_per_kwh).round(4),
    )


def _self_consumption(home: Home) -> SelfConsumption | None:
    """How far a battery can stray from its default, as the meter sees it."""
    if not (home.stores and home.stores[-1].reversible):
        return None
    store = (home.physical_stores or home.stores)[-1]
    table = store.parameters
    power_kw, state_kwh = home.courses(home.default)[-1]
    before_kwh = np.append(store.initial, state_kwh[:-1])
    max_kw = np.minimum(table["max_kw"], table["taper_kw"] - table["taper_slope"] * before_kwh)
    amounts = {
        "more_kw": max_kw - power_kw,
        "less_kw": power_kw - table["min_kw"],
        "more_kwh": (table["high"] - state_kwh) * home.horizon.hours / table["charge"],
        "less_kwh": (state_kwh - table["low"]) * home.horizon.hours / table["discharge"],
    }
    return SelfConsumption(**{name: of.clip(0).round(3) for name, of in amounts.items()})


def _rate(errors: np.ndarray) -> float | None:
    return round(float(errors.mean()), 4) if len(errors) else None


def _fit_model(
    home: Home, certified_kw: np.ndarray, settings: HemsSettings, rng: np.random.Generator
) -> tuple[Surrogate, Bounds | None]:
    """Samples the feasible set, and fits the kind of surrogate that the settings ask for."""
    # scikit-learn is slow to import.
    from dsoflex.home.offer.surrogate_fit import fit_svdd, tuned_model

    swarm_kw = trajectory(search(home, settings.trajectories, rng))
    if settings.surrogate == "paper":
        surrogate = fit_svdd(
            swarm_kw if len(swarm_kw) else certified_kw,
            kernel=settings.kernel,
            gamma=settings.gamma,
            nu=settings.nu,
            cumulative=False,
        )
        return surrogate, None
    random_kw = trajectory(random_schedules(home, settings.trajectories // 2, rng))
    return tuned_model(
        np.concatenate([certified_kw, swarm_kw, random_kw]),
        labelled_samples(home, settings.samples, rng),
        home.horizon.hours,
        certified_kw=certified_kw,
        edges_kw=trajectory(full_swings(home)),
    )


def _within_size(offer: Offer, max_bytes: int) -> Offer:
    """Certifies fewer trajectories, evenly chosen, until the offer is small enough."""
    certified_kw, meters_kw = offer.trajectories_kw, offer.meters_kw
    assert certified_kw is not None
    count = len(certified_kw)
    while len(offer.to_json()) > max_bytes and count > _FEWEST_CERTIFIED:
        count = int(0.9 * count)
        rows = np.linspace(0, len(certified_kw) - 1, count).round().astype(int)
        offer = _updated(
            offer,
            trajectories_kw=certified_kw[rows],
            meters_kw=None if meters_kw is None else meters_kw[rows],
        )
    return offer


def _updated(offer: Offer, **fields: object) -> Offer:
    """A copy with these fields replaced. Unlike `model_copy`, it validates them."""
    return Offer(**dict(offer) | fields)
