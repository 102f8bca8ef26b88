"""The study of one day, as a function that can be called for day after day."""

from collections.abc import Mapping
from dataclasses import dataclass

from dsoflex.core.threads import StageTimer, Threads, single_threaded_blas
from dsoflex.exchange.messages import Hems, Offer
from dsoflex.home.hems import SimulatedHems
from dsoflex.home.offer.builder import default_offer
from dsoflex.study.coordination.delivery import Dispatches, deliver
from dsoflex.study.coordination.participants import Participants
from dsoflex.study.coordination.planning import Outlook, Plan, make_plan
from dsoflex.study.inputs.setup import Setup


@dataclass(frozen=True)
class Day:
    """What the homes and the DSO agreed on, and what came of it."""

    setup: Setup
    participants: Participants
    offers: dict[str, Offer]
    plan: Plan
    dispatch: Dispatches


def study_day(
    setup: Setup,
    threads: Threads,
    *,
    hems: Mapping[str, Hems] | None = None,
    timer: StageTimer | None = None,
    whole_offers: bool = True,
) -> Day:
    """Offers, negotiation and delivery. It changes no argument but the timer.

    `hems` holds Python objects that speak for some homes. Only a real HEMS's messages touch files.
    Without `whole_offers`, simulated homes offer only what the DSO will look at, and nothing if no
    limit is at risk. The plan is the same.
    """
    timer = timer or StageTimer()
    method = setup.case.method
    participants = Participants(setup, hems or {}, setup.case.hems, threads)
    with single_threaded_blas():
        with timer.stage("offers"):
            offers = participants.offers(lambda simulated: default_offer(simulated.home))
        with timer.stage("negotiation"):
            outlook = Outlook.of(setup.planning, offers, method, threads)
        with timer.stage("offers"):
            if whole_offers or (method.uses_models and outlook.is_at_risk):
                offers = participants.offers()
            elif outlook.is_at_risk:
                offers = participants.offers(SimulatedHems.offer_without_model)
        with timer.stage("negotiation"):
            plan = make_plan(setup.planning, offers, participants.ask, method, threads, outlook)
        participants.finish()
        dispatch = deliver(setup, participants, offers, plan)
    return Day(setup, participants, offers, plan, dispatch)
