"""The grid's limits as linear rows, kept only where they matter."""

from typing import NamedTuple

import numpy as np

from dsoflex.dso.zone import CAUTIOUS, Zone

_SAME_DIRECTION = 0.97
"""Of violated checks whose slopes have a cosine above this, only the worst becomes a row."""
_TURNED = 0.995
"""A row whose slope has turned further than this stays beside its successor, as a cut."""
_MOST_NEW = 8


class Row(NamedTuple):
    """excess ≈ offset + slope·(power added at each point), before the margin."""

    case: int
    step: int
    check: int
    slope: np.ndarray
    offset: float

    def excess(self, zone: Zone, added_kw: np.ndarray | None = None) -> float:
        """With the margin of its case. `added_kw` is [case, step, point]."""
        margin = zone.margin[self.step, self.check] if self.case == CAUTIOUS else 0.0
        moved = 0.0 if added_kw is None else self.slope @ added_kw[self.case, self.step]
        return float(self.offset + margin + moved)


def relinearised(
    zone: Zone, rows: list[Row], added_kw: np.ndarray, excess: np.ndarray
) -> list[Row]:
    """The rows at a new AC solution, joined by rows for what that solution violates.

    `added_kw` is [case, step, point], and `excess` [case, step, check] includes the margins.
    """
    places: dict[tuple[int, int], list[Row]] = {}
    for row in rows:
        places.setdefault((row.case, row.step), []).append(row)
    for case, step in np.argwhere((excess > 0).any(axis=2)).tolist():
        places.setdefault((case, step), [])
    return [
        row
        for (case, step), old in sorted(places.items())
        for row in _rows_at(zone, case, step, old, added_kw[case, step], excess[case, step])
    ]


def _rows_at(
    zone: Zone, case: int, step: int, old: list[Row], added_kw: np.ndarray, excess: np.ndarray
) -> list[Row]:
    if np.isposinf(excess).any():
        added_kw, excess, ranking = _solvable_point(zone, step, added_kw)
    else:
        ranking, excess = excess, excess - (case == CAUTIOUS) * zone.margin[step]
    kept = list(dict.fromkeys(row.check for row in old))
    violated = [int(check) for check in np.argsort(-ranking) if ranking[check] > 0]
    checks = list(dict.fromkeys(kept + violated))
    slopes = dict(zip(checks, zone.slopes(added_kw, step, np.array(checks, int)), strict=True))
    new: list[int] = []
    for check in violated:
        if len(new) < _MOST_NEW and all(
            _cosine(slopes[check], slopes[other]) < _SAME_DIRECTION for other in new
        ):
            new.append(check)
    cuts = [row for row in old if _cosine(row.slope, slopes[row.check]) < _TURNED]
    return cuts + [
        Row(case, step, check, slopes[check], excess[check] - slopes[check] @ added_kw)
        for check in dict.fromkeys(kept + new)
        if np.isfinite(excess[check])
    ]


def _solvable_point(
    zone: Zone, step: int, added_kw: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a flow with no solution: the same flow scaled down, and the excess that it points to."""
    feeder, steps, wanted_kw = zone.feeder, np.array([step]), zone.p_kw[step] + added_kw
    for share in (*0.7 ** np.arange(1, 25), 0.0):
        flow = feeder.solve(share * wanted_kw[None], zone.q_kvar[step], steps)
        if flow.converged[0]:
            break
    excess = np.nan_to_num(feeder.excess(flow, steps)[0], posinf=-np.inf, neginf=-np.inf)
    nearer_kw = share * wanted_kw - zone.p_kw[step]
    slopes = zone.slopes(nearer_kw, step, np.arange(len(excess)))
    return nearer_kw, excess, excess + slopes @ (added_kw - nearer_kw)


def _cosine(one: np.ndarray, other: np.ndarray) -> float:
    norms = np.sqrt((one @ one) * (other @ other))
    return float(one @ other / norms) if norms > 0 else 1.0
