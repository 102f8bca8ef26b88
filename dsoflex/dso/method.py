"""The settings of the DSO's planning and of its envelopes."""

from typing import Literal

from pydantic import Field

from dsoflex.core.settings import Settings
from dsoflex.core.size_limits import MAX_SCENARIOS


class Method(Settings):
    """How the DSO plans."""

    name: Literal["hybrid", "epso", "opf", "surrogate"] = "hybrid"
    """`opf` is the multi-period OPF, `epso` the swarm, and `hybrid` the swarm around the OPF.
    `surrogate` is `hybrid` on the offers' R² and bounds, with trajectory requests alone."""
    max_rounds: int | None = Field(None, ge=1, le=50)
    """Rounds of requests; left out, 4, and 5 for `epso`. More follow only to replace homes that
    drop out in the last."""
    confidence: float = Field(0.9, ge=0, lt=1)
    """Share of joint scenarios in which the grid must keep all limits all day; 0 plans for the
    expected day alone."""
    scenarios: int = Field(1000, ge=20, le=MAX_SCENARIOS)
    """Joint scenarios from which the safety margins are taken."""
    test_scenarios: int = Field(1000, ge=20, le=MAX_SCENARIOS)
    """Fresh joint scenarios on which the final plan is tested."""
    particles: int = Field(16, ge=4, le=500)
    """Size of the DSO's swarm."""
    generations: int = Field(20, ge=0, le=5000)
    """Most generations of the DSO's swarm, each time that it picks a plan."""
    extra_shift_share: float = Field(0.04, ge=0, le=10)
    """To call fewer homes, the swarm may shift this share more energy than the OPF does."""
    bands: bool = True
    """Whether to send band requests. `surrogate` never does."""
    offered_trajectories: bool = True
    """Whether to use the trajectories that offers certify. `surrogate` never does."""
    model_proposals: bool = False
    """Whether `hybrid` and `opf` take their first trajectory requests from the offers' models, as
    `surrogate` does. The plan then shifts less energy, but takes several times as long."""
    untested_share: float = Field(0.05, ge=0, le=1)
    """For `epso`, the highest share of a round's trajectory requests that may rest on R² alone."""

    @property
    def last_round(self) -> int:
        """Without an OPF to aim its bands, the swarm needs a round more."""
        return self.max_rounds or (5 if self.name == "epso" else 4)

    @property
    def uses_offered_trajectories(self) -> bool:
        return self.offered_trajectories and self.name != "surrogate"

    @property
    def uses_models(self) -> bool:
        """Whether it looks at the offers' R² and bounds at all."""
        return self.name in ("epso", "surrogate") or self.model_proposals


class EnvelopeSettings(Settings):
    """The limits at each home's meter that `envelopes.csv` holds."""

    sharing: Literal["equal", "rating", "total"] = "equal"
    """How the headroom beyond the confirmed power is shared: `equal`, by each home's `rating`, or
    for the greatest `total`."""
    connection_kw: float = Field(43.5, gt=0, le=1e5)
    """No limit is raised beyond this. It is three phases of 63 A."""
