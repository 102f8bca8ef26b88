"""The net's own stated operating point beside the study's day: `stated` in `summary.json`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dsoflex.core.notices import quoted_names
from dsoflex.grid.model.events import build_timeline
from dsoflex.grid.powerflow.feeder import ConnectionPoint, Feeder
from dsoflex.results.verdict import reached_in_words
from dsoflex.simulation.network_state import NetworkState
from dsoflex.study.coordination.delivery import uncontrolled
from dsoflex.study.inputs.injections import Injection
from dsoflex.study.inputs.setup import Setup
from dsoflex.study.inputs.sites import Site, case_sites, shares_of

_FAR_SHORT_SHARE = 0.5
_SIGN_OF_SIDE = {"load": 1, "generation": -1}


def stated_point(setup: Setup) -> dict[str, Any] | None:
    """A power flow at the powers of the net's file, or None if it states none.

    The case's limits apply, but not its homes or events. The keys are the extremes and
    `violations`, as in the other stages, `converged`, and under `load` and under `generation`:

        stated_kw       the sum over the supplied sites
        day_peak_kw     the most on the expected day, with the devices left alone
        reached_share   the second over the first; None if nothing is stated
        guessed_share   of the stated power, that of the sites whose profile is a guess
        masking_sites   sites held at constant power without which the day has further violations
    """
    sites = case_sites(setup.case, setup.grid, setup.origin)
    sites = [site for site in sites if site.supplied and (site.p_kw or site.q_kvar)]
    if not sites:
        return None
    kpis = _solved_as_stated(setup, sites).kpis()
    point = {key: value for key, value in kpis.items() if key.startswith(("min_", "max_"))}
    point["violations"] = kpis["violations"]
    point["converged"] = not kpis["steps_not_converged"]
    devices_kw = uncontrolled(setup.homes).devices_kw
    for side, sign in _SIGN_OF_SIDE.items():
        own_sites = [site for site in sites if sign * site.p_kw > 0]
        point[side] = _side(setup, own_sites, sign, devices_kw)
    return point


def stated_warning(stated: Mapping[str, Any] | None) -> str | None:
    """What to warn of, given the result of `stated_point`; None if nothing."""
    if stated is None:
        return None
    sides = {side: stated[side] for side in _SIGN_OF_SIDE if stated[side]["stated_kw"]}
    # A profile that the user named says itself how much of the stated power is reached.
    far_short = [
        side
        for side, figures in sides.items()
        if figures["guessed_share"] and figures["reached_share"] < _FAR_SHORT_SHARE
    ]
    sentences = []
    if not stated["converged"]:
        sentences.append("At the powers that the net states, the power flow has no solution.")
    elif stated["violations"]:
        sentences.append(
            f"At the powers that it states, the net breaks its limits ({stated['min_vm_pu']:.3f} "
            f"to {stated['max_vm_pu']:.3f} pu, loading up to {stated['max_loading_percent']:.0f}%)."
        )
    if stated["violations"] or far_short:
        sentences.append(reached_in_words(stated))
    for side, figures in sides.items():
        if names := figures["masking_sites"]:
            sentences.append(
                f"The {side} of {quoted_names(names, most=3)} is taken to be constant, and the day "
                "has further violations without it; give it a profile in grid.site_profiles."
            )
    return " ".join(sentences) or None


def _solved_as_stated(setup: Setup, sites: Sequence[Site]) -> NetworkState:
    grid = setup.grid
    kva_at: dict[ConnectionPoint, complex] = defaultdict(complex)
    for site in sites:
        for point, share in shares_of(grid, site, None):
            kva_at[point] += share * complex(site.p_kw, site.q_kvar)
    one_step = build_timeline(grid.net, setup.case.horizon.model_copy(update={"steps": 1}))
    limits = setup.case.limits
    feeder = Feeder(grid.net, list(kva_at), one_step, limits, three_phase=grid.three_phase)
    kva = np.array([list(kva_at.values())])
    return NetworkState.solved(feeder, kva.real, kva.imag, by_pandapower=True)


def _side(
    setup: Setup, sites: Sequence[Site], sign: int, devices_kw: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    """The figures of the load (`sign` 1) or of the generation (−1), which `sites` state."""
    injections = setup.realised.injections
    powers_kw = [*(injection.mean_kw for injection in injections), *devices_kw.values()]
    day_peak_kw = float(np.maximum(sign * np.array(powers_kw), 0).sum(axis=0).max())
    stated_kw = float(sum(abs(site.p_kw) for site in sites))
    guessed = [site for site in sites if _has_guessed_profile(setup, site)]
    guessed_kw = float(sum(abs(site.p_kw) for site in guessed))
    guessed_names = {site.name for site in guessed}
    held = [
        injection
        for injection in injections
        if injection.forecast is setup.forecasts.constant and injection.owner in guessed_names
    ]
    is_masking = bool(held) and _masks_violations(setup, held, devices_kw)
    return {
        "stated_kw": round(stated_kw, 3),
        "day_peak_kw": round(day_peak_kw, 3),
        "reached_share": round(day_peak_kw / stated_kw, 4) if sites else None,
        "guessed_share": round(guessed_kw / stated_kw, 4) if sites else None,
        "masking_sites": [injection.owner for injection in held] if is_masking else [],
    }


def _has_guessed_profile(setup: Setup, site: Site) -> bool:
    if home := setup.placed.get(site.name):
        settings = home.settings
        if settings.profile or settings.meter or settings.scenarios:
            return False
    return not site.profile


def _masks_violations(
    setup: Setup, held: Sequence[Injection], devices_kw: Mapping[str, np.ndarray]
) -> bool:
    """Whether the expected day, left alone, breaks further limits once `held` are switched off."""
    model = setup.realised

    def broken_limits(switched_off: set[Injection]) -> set[tuple[str, ...]]:
        power = model.power(
            injection.mean_kw * (injection not in switched_off) for injection in model.injections
        )
        p_kw = model.with_devices(power.p_kw, devices_kw)
        violations = NetworkState.solved(model.feeder, p_kw, power.q_kvar).violations
        return set(violations[["element", "kind", "phase"]].itertuples(index=False, name=None))

    return bool(broken_limits(set(held)) - broken_limits(set()))
