"""`dsoflex.appraise`."""

from collections.abc import Mapping
from copy import deepcopy
from datetime import date
from pathlib import Path
from typing import Any

import pandapower as pp

from dsoflex.analyses.appraisal.options import options_of
from dsoflex.analyses.appraisal.simulation import Simulated, Simulation
from dsoflex.analyses.appraisal.summary import summarise
from dsoflex.analyses.appraisal.tables import CostTables
from dsoflex.analyses.batch.runs import Batch
from dsoflex.analyses.reinforcement.measures import Catalogue, plan_of
from dsoflex.analyses.year.opening import PeriodAnalysis
from dsoflex.analyses.year.span import Span
from dsoflex.case.reading import CaseSource, with_seed
from dsoflex.core.output_folder import publishing
from dsoflex.core.threads import Progress
from dsoflex.grid.model.remedies import OperatorRemedies
from dsoflex.report.appraisal.page import write_appraisal_report
from dsoflex.results.appraisal import APPRAISAL_FILES, AppraisalResults, write_appraisal

_YEARS_AFTER_LAST_STAGE = 10


def appraise(
    case: CaseSource,
    *,
    first: date | str | None = None,
    last: date | str | None = None,
    out: str | Path | None = None,
    seed: int | None = None,
    changes: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> AppraisalResults:
    """Sets reinforcement against curtailment and flexibility. Bad input raises `InputError`.

    The arguments are those of `year`; the period stands for a year of every stage. With `out`, the
    same call resumes, and one with other prices uses the stored simulations.
    """
    changes = with_seed(changes, seed)
    batch = Batch("appraisal", None if out is None else Path(out), workers, scheduler, progress)
    analysis = PeriodAnalysis.open(
        batch, APPRAISAL_FILES, case, changes, first, last, fully_grown=True
    )
    inputs, period = analysis.stated, analysis.period
    # One day shows what else is wrong with the case, before any worker starts.
    Span.of(analysis.inputs, period, range(1))

    settings = inputs.case
    simulation = Simulation(analysis)
    by_variant = simulation.of_all_variants()
    simulated = next(iter(by_variant.values()))

    catalogue = Catalogue(inputs.grid.net, settings.appraisal)
    years = settings.stage_years
    priced = CostTables(
        settings,
        settings.appraisal.until or years[-1] + _YEARS_AFTER_LAST_STAGE,
        {
            variant: options_of(of, years, catalogue, settings.prices)
            for variant, of in by_variant.items()
        },
    )
    results = AppraisalResults(
        summary=summarise(inputs, period, simulated, priced, catalogue),
        options=priced.options(),
        measures=priced.measures(),
        stages=priced.stages(),
        years=priced.years(),
        sensitivity=priced.sensitivity(),
        prices=priced.prices(),
        networks=_networks(simulated, catalogue),
        case=settings.model_dump(mode="json", exclude_none=True),
    )
    if batch.out:
        power = simulation.power_file()
        with publishing(batch.out) as draft:
            write_appraisal(results, draft)
            (draft / "power.npz").write_bytes(power)
            write_appraisal_report(results, draft / "report.html")
    return results


def _networks(simulated: Simulated, catalogue: Catalogue) -> dict[str, pp.pandapowerNet]:
    """Each option's net in the last stage, as a copy of its own."""
    tap = simulated.without_building[-1]["remedies"]["tap_position"]
    nets = {
        "curtailment": catalogue.net,
        "remedies": OperatorRemedies(tap_position=tap).applied_to(catalogue.net),
        "reinforcement": catalogue.built(plan_of(simulated.reinforced["plans"][-1])).net,
        "flexibility": catalogue.net,
        "envelopes": catalogue.net,
        "flexibility_and_reinforcement": catalogue.built(
            plan_of(simulated.beside_flexibility["plans"][-1])
        ).net,
    }
    return {name: deepcopy(net) for name, net in nets.items()}
