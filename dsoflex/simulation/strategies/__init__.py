"""The registry of strategies. `year`, `--compare`, the case file and the reports all read it."""

from dsoflex.simulation.strategies.day_ahead import Envelopes, Schedules
from dsoflex.simulation.strategies.rules import Dimming, ExportCap, NoControl
from dsoflex.simulation.strategy import Strategy

STRATEGIES: dict[str, type[Strategy]] = {
    strategy.key: strategy
    for strategy in (
        NoControl,
        Schedules,
        Envelopes,
        ExportCap,
        Dimming,
    )
}
