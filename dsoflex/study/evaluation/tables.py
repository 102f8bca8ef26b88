"""The result tables, each by a function of its name. docs/reference/results.md has the columns."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dsoflex.exchange.messages import Offer
from dsoflex.home.model.dynamics import DECIMALS
from dsoflex.simulation.network_state import NetworkState, repeat_per_step
from dsoflex.study.coordination.day import Day
from dsoflex.study.coordination.envelopes import DayEnvelopes
from dsoflex.study.evaluation.out_of_sample import Validation

_HOME_NUMBERS = ["shifted_kwh", "own_limits_share", "false_reject", "false_accept"]
_HOME_COLUMNS = ["home", "group", "bus", "phase", "status", *_HOME_NUMBERS, "note"]


def by_stage(parts: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One table from those of each stage, behind a column `stage`."""
    filled = {stage: part for stage, part in parts.items() if len(part)} or parts
    return pd.concat(filled, names=["stage"]).reset_index("stage").reset_index(drop=True)


def day_extremes(state: NetworkState, validation: Validation) -> pd.DataFrame:
    """One stage of `day.csv`."""
    parts = []
    for name, values in state.assessment.worst_values.items():
        low, high = validation.bands[name]
        labels = {"time": state.feeder.horizon.index, "quantity": name}
        numbers = {"expected": values.round(5), "low": low.round(5), "high": high.round(5)}
        parts.append(pd.DataFrame(labels | numbers))
    return pd.concat(parts, ignore_index=True)


def schedules(day: Day) -> pd.DataFrame:
    default_kw = {name: offer.default_kw for name, offer in day.offers.items()}
    requested_kw = default_kw | day.plan.record.requested_kw
    return _by_step(
        day,
        pd.DataFrame({"home": list(day.offers)}),
        default_kw=list(default_kw.values()),
        requested_kw=list(requested_kw.values()),
        confirmed_kw=[day.plan.confirmed_kw[name] for name in day.offers],
    )


def meters(day: Day) -> pd.DataFrame:
    """The expected power at each meter, and the range of trajectories that was offered."""
    names = list(day.offers)
    planning_kw = day.setup.planning.expected.by_owner_kw
    realised_kw = day.setup.realised.expected.by_owner_kw
    default, confirmed, delivered = day.dispatch
    ranges_kw = [_offered_range_kw(offer) for offer in day.offers.values()]
    return _by_step(
        day,
        pd.DataFrame({"home": names}),
        default_meter_kw=[planning_kw[name] + default.devices_kw[name] for name in names],
        confirmed_meter_kw=[planning_kw[name] + confirmed.devices_kw[name] for name in names],
        delivered_meter_kw=[realised_kw[name] + delivered.devices_kw[name] for name in names],
        offered_min_kw=[least_kw for least_kw, _ in ranges_kw],
        offered_max_kw=[most_kw for _, most_kw in ranges_kw],
    )


def envelopes(day: Day, limits: DayEnvelopes) -> pd.DataFrame:
    names = list(day.offers)
    return _by_step(
        day,
        pd.DataFrame({"home": names}),
        import_kw=[limits.import_kw[name] for name in names],
        export_kw=[limits.export_kw[name] for name in names],
    )


def devices(day: Day) -> pd.DataFrame:
    """Inside the simulated homes: each device's power, and its state after each step."""
    keys = []
    by_default = []
    as_delivered = []
    for name, schedule in day.dispatch.delivered.schedules.items():
        home = day.setup.homes[name]
        pairs = zip(day.setup.placed[name].settings.devices, home.stores, strict=True)
        keys += [(name, kind, store.labels.unit) for kind, store in pairs]
        by_default += home.courses(home.default)
        as_delivered += home.courses(schedule)
    return _by_step(
        day,
        pd.DataFrame(keys, columns=["home", "device", "state_unit"]),
        default_kw=[course.power_kw for course in by_default],
        default_state=[course.state for course in by_default],
        delivered_kw=[course.power_kw for course in as_delivered],
        delivered_state=[course.state for course in as_delivered],
    )


def homes(day: Day, validation: Validation) -> pd.DataFrame:
    """`validation` is that of the delivered dispatch."""
    dropped_out = day.plan.record.dropped_out
    rows = []
    for name, offer in day.offers.items():
        point = day.setup.planning.device_points[name]
        rates = offer.error_rates
        status, note = _status(day, name, dropped_out)
        rows.append(
            {
                "home": name,
                "group": day.setup.placed[name].group,
                "bus": point.bus,
                "phase": point.phase,
                "status": status,
                "shifted_kwh": round(day.plan.shifted_kwh[name], 4),
                "own_limits_share": validation.own_limits_share.get(name),
                "false_reject": rates.false_reject if rates else None,
                "false_accept": rates.false_accept if rates else None,
                "note": note,
            }
        )
    return pd.DataFrame(rows, columns=_HOME_COLUMNS).astype(dict.fromkeys(_HOME_NUMBERS, float))


def refusals(day: Day) -> pd.DataFrame:
    """What each owner would be told. The DSO sees none of it."""
    rows = [
        (name, request.round, request.id, cause)
        for name, hems in day.participants.simulated.items()
        for request, cause in hems.refusals
    ]
    return pd.DataFrame(rows, columns=["home", "round", "request_id", "cause"])


def _by_step(day: Day, keys: pd.DataFrame, **columns: Sequence[np.ndarray]) -> pd.DataFrame:
    """Each column has one array over the steps for each row of `keys`."""
    table = repeat_per_step(day.setup.case.horizon.index, keys)
    for name, arrays in columns.items():
        table[name] = np.array(arrays, float).T.ravel().round(DECIMALS) + 0.0
    return table


def _offered_range_kw(offer: Offer) -> tuple[np.ndarray, np.ndarray]:
    if offer.bounds:
        return offer.bounds.min_kw, offer.bounds.max_kw
    return offer.certified_kw.min(axis=0), offer.certified_kw.max(axis=0)


def _status(day: Day, name: str, dropped_out: Mapping[str, str]) -> tuple[str, str]:
    """A home's status, and a note on it."""
    is_simulated = name in day.participants.simulated
    if name in dropped_out:
        return "dropped_out", dropped_out[name]
    if not day.offers[name].flexible:
        infeasibility = day.setup.homes[name].infeasibility if is_simulated else None
        return "inflexible", infeasibility or ""
    if not day.plan.change_kw[name].any():
        return "holding" if name in day.plan.called else "unchanged", ""
    misbehaviour = day.setup.misbehaving.get(name)
    if is_simulated and misbehaviour and misbehaviour.fails_to_deliver:
        return "changed", f"scripted to fail: {misbehaviour.kind}"
    return "changed", ""
