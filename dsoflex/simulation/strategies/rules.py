"""The strategies that need no plan: no control, a fixed export cap, and dimming."""

from collections.abc import Sequence

import numpy as np

from dsoflex.simulation.strategy import Briefing, Measured, MeterLimits, Setpoint, Strategy


class NoControl(Strategy):
    """Every home runs its own control on the power that comes."""

    key = "no_control"
    label = "No control"
    meaning = "the homes are left alone"
    colour, dash, symbol = "#1d2733", "solid", "circle"


class ExportCap(Strategy):
    """The inverters of every PV owner, home or not, hold its export to a share of their rating."""

    key = "export_cap"
    label = "Export cap"
    meaning = "each PV owner is held to {export_cap_share:.0%} of rated power"
    colour, dash, symbol = "#e69f00", "dash", "triangle-up"
    curtails_pv = True

    def prepare(self, briefing: Briefing) -> Sequence[Setpoint]:
        network = briefing.network
        caps_kw = self.settings.export_cap_share * network.pv_rating_kw.sum(axis=1)
        pairs = zip(network.sites, caps_kw, strict=True)
        return [Setpoint(site, MeterLimits(inverter_kw=cap_kw)) for site, cap_kw in pairs]


class Dimming(Strategy):
    """In a step in which load would break a limit, that subnetwork's homes are dimmed.

    It is mandatory, so it also binds homes that refuse all else. Devices catch up afterwards, and
    are dimmed again if that breaks a limit.
    """

    key = "dimming"
    label = "Dimming"
    meaning = (
        "a home's devices share {dimming_kw:g} kW, and more for each further one, while load "
        "breaks a limit"
    )
    colour, dash, symbol = "#d55e00", "dot", "x"

    def limits(
        self, step: int, measured: Measured, setpoints: Sequence[Setpoint]
    ) -> MeterLimits | None:
        if not measured.violated.any():
            return None
        network = measured.network
        p_kw = measured.p_kw[:, -1]
        is_overloaded = np.zeros(p_kw.shape, bool)
        for points, constraints in network.subnetwork_members:
            is_importing = p_kw[:, points].sum(axis=1) > 0
            is_violated = measured.violated[:, constraints].any(axis=1)
            is_overloaded[:, points] = (is_violated & is_importing)[:, None]
        is_dimmed = np.zeros(measured.meter_kw[:, -1].shape, bool)
        is_dimmed[:, : len(network.point_of_home)] = is_overloaded[:, network.point_of_home]
        is_dimmed &= measured.device_counts > 0
        if not is_dimmed.any():
            return None
        pooled_kw = pooled_limit_kw(measured.device_counts, self.settings.dimming_kw)
        return MeterLimits(devices_kw=np.where(is_dimmed, pooled_kw, np.inf))


def pooled_limit_kw(devices: np.ndarray | int, first_device_kw: float) -> np.ndarray:
    """Of a home with a HEMS under the German § 14a: P·(1 + (n − 1)·f) for n devices.

    The simultaneity f is 0.8 for two devices, 0.05 less for each further one, and 0.45 from nine.
    """
    simultaneity = np.maximum(0.8 - 0.05 * (devices - 2), 0.45)
    return first_device_kw * (1 + np.maximum(devices - 1, 0) * simultaneity)
