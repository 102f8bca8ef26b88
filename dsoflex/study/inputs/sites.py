"""The grid's sites as a case sees them, with their connection points and their meters."""

from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dsoflex.case.placement import matching_names, site_names
from dsoflex.case.schema import Case, MeterSource
from dsoflex.core.errors import InputProblems, bad_input, suggestion
from dsoflex.grid.io.reading import Grid
from dsoflex.grid.model.profiles import Profiles
from dsoflex.grid.powerflow.feeder import ConnectionPoint

CONSTANT = "constant"
"""In place of a profile's name: the stated power, all day."""
_USUAL_TAN_PHI = 0.25

Shares = tuple[tuple[ConnectionPoint, float], ...]
"""The connection points that a power lands on, each with its share."""


class Site(NamedTuple):
    """A row of `Grid.sites`."""

    row: int
    name: str
    bus: int
    kind: str
    p_kw: float
    q_kvar: float
    phase_shares: dict[str, float]
    profile: str
    household: bool
    building: bool
    """A low-voltage load of any size that has no profile and is no single appliance."""
    scaled_to_zero: bool
    supplied: bool

    @property
    def tan_phi(self) -> float:
        return self.q_kvar / self.p_kw if self.p_kw else _USUAL_TAN_PHI


def case_sites(case: Case, grid: Grid, origin: str) -> list[Site]:
    """The grid's sites, with the profiles of `grid.site_profiles`. A later entry wins."""
    sites = _sites(grid)
    # A load and its PV may share a name in the net, so the id reaches either.
    labels = [{site.name, site_id} for site, site_id in zip(sites, grid.sites["id"], strict=True)]
    names = [site.name for site in sites]
    problems = InputProblems()
    for pattern, profile in case.grid.site_profiles.items():
        with problems.gather():
            field = f"grid.site_profiles.{pattern}"
            if profile != CONSTANT:
                require_profile(grid.profiles, profile, origin, field)
            is_id = (grid.sites["id"] == pattern).any()
            named = {pattern} if is_id else set(matching_names(pattern, names, origin, field))
            sites = [
                _following(site, profile) if named & own_labels else site
                for site, own_labels in zip(sites, labels, strict=True)
            ]
    problems.raise_any()
    return sites


def _following(site: Site, profile: str) -> Site:
    is_pv = profile.startswith("PV") and site.p_kw < 0
    return site._replace(profile=profile, kind="pv" if is_pv else site.kind)


def _sites(grid: Grid) -> list[Site]:
    return [
        Site(
            row=row.Index,
            name=name,
            bus=int(row.bus),
            kind=row.kind,
            p_kw=row.p_kw,
            q_kvar=row.q_kvar,
            phase_shares={"a": row.share_a, "b": row.share_b, "c": row.share_c},
            profile=row.profile,
            household=row.household,
            building=row.building,
            scaled_to_zero=row.scaled_to_zero,
            supplied=row.supplied,
        )
        for row, name in zip(grid.sites.itertuples(), site_names(grid.sites), strict=True)
    ]


def require_profile(profiles: Profiles, profile: str | None, origin: str, field: str) -> None:
    """Refuses a profile that is neither the net's nor bundled."""
    names = profiles.names
    if profile and profile not in names:
        hint = suggestion(profile, names) or f"; there are {', '.join(names)}"
        raise bad_input(origin, field, f"there is no profile '{profile}'{hint}")


def on_phase(grid: Grid, bus: int, phase: str) -> Shares:
    """All on one phase of a bus; a balanced study has only `abc`."""
    return ((ConnectionPoint(bus, phase if grid.three_phase else "abc"), 1.0),)


def shares_of(grid: Grid, site: Site, phase: str | None) -> Shares:
    """Where a site's power lands: on `phase` if there is one, or else on its own phases."""
    is_balanced = np.allclose(list(site.phase_shares.values()), 1 / 3)
    if phase or is_balanced or not grid.three_phase:
        return on_phase(grid, site.bus, phase or "abc")
    return tuple(
        (ConnectionPoint(site.bus, own_phase), share)
        for own_phase, share in site.phase_shares.items()
        if share
    )


def single_point(grid: Grid, site: Site, phase: str | None) -> ConnectionPoint:
    """Where a device is connected: on the site's phase if it has just one, or else on all three."""
    shares = shares_of(grid, site, phase)
    return shares[0][0] if len(shares) == 1 else ConnectionPoint(site.bus, "abc")


class MeterAssignment:
    """A home gets the readings that it names, else its namesake's, else the next free ones."""

    def __init__(self, case_homes: Collection[str]) -> None:
        self._case_homes = case_homes
        self._dealt: Counter[Path] = Counter()

    def assign(self, name: str, source: MeterSource, metered: Sequence[str]) -> tuple[str, str]:
        """Home `name`'s label among the file's `metered` homes, and what that assumes, if any."""
        if source.home and source.home not in metered:
            cause = f"there is no home '{source.home}'{suggestion(source.home, metered)}"
            raise bad_input(source.file, "home", cause)
        if (source.home or name) in metered:
            return source.home or name, ""
        free = [label for label in metered if label not in self._case_homes] or metered
        label = free[self._dealt[source.file] % len(free)]
        self._dealt[source.file] += 1
        how = "in turn, as no name matches" if len(metered) > 1 else "alike"
        return label, f"Homes take the readings of {source.file.name} {how}"
