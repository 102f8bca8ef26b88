"""From a home to its offer."""

import numpy as np

from dsoflex.exchange.messages import ErrorRates, Offer
from dsoflex.home.extremes import swings
from dsoflex.home.household import Home, trajectory
from dsoflex.home.learning import fit_svdd, tuned_model
from dsoflex.home.preferences import HemsSettings
from dsoflex.home.samples import Labelled, labelled, random_schedules
from dsoflex.home.search import search
from dsoflex.home.stepping import DECIMALS


def make_offer(
    home: Home, vouched: np.ndarray, settings: HemsSettings, rng: np.random.Generator
) -> Offer:
    """The offer. It vouches for the trajectories of the schedules `vouched`, the default first."""
    default_kw = trajectory(home.default)
    base_kw = (home.meter_kw(home.default) - default_kw).round(DECIMALS)
    offer = Offer(home=home.name, horizon=home.horizon, base_kw=base_kw, default_kw=default_kw)
    if home.trouble or not home.stores:
        return offer
    found_kw = trajectory(search(home, settings.trajectories, rng))
    if settings.surrogate == "paper":
        training_kw = found_kw if len(found_kw) else trajectory(vouched)
        kernel, gamma, nu = settings.kernel, settings.gamma, settings.nu
        surrogate = fit_svdd(training_kw, kernel=kernel, gamma=gamma, nu=nu, cumulative=False)
        bounds = None
    else:
        varied_kw = trajectory(random_schedules(home, settings.trajectories // 2, rng))
        training_kw = np.concatenate([trajectory(vouched), found_kw, varied_kw])
        edges_kw = trajectory(np.concatenate([vouched, swings(home)]))
        tuning = labelled(home, settings.samples, rng)
        surrogate, bounds = tuned_model(training_kw, edges_kw, tuning, home.horizon.hours)
    parts = dict(offer) | {"surrogate": surrogate, "bounds": bounds}
    parts["trajectories_kw"] = trajectory(vouched)
    if home.takes_surplus:
        parts["meters_kw"] = np.array([home.meter_kw(one) for one in vouched]).round(3)
    rates = error_rates(Offer(**parts), labelled(home, settings.samples, rng))
    return Offer(**parts | {"error_rates": rates})


def error_rates(offer: Offer, samples: Labelled) -> ErrorRates:
    feasible, infeasible = offer.accepts(samples.feasible_kw), offer.accepts(samples.infeasible_kw)
    return ErrorRates(
        false_reject=round(float((~feasible).mean()), 4) if len(feasible) else None,
        false_accept=round(float(infeasible.mean()), 4) if len(infeasible) else None,
        feasible=len(feasible),
        infeasible=len(infeasible),
        unsettled=samples.unsettled,
    )
