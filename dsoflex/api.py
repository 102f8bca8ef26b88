"""`dsoflex.run` and `dsoflex.simulated_homes`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandapower as pp

from dsoflex.case.reading import CaseSource, with_seed
from dsoflex.core.errors import bad_input
from dsoflex.core.output_folder import check_folder, publishing
from dsoflex.core.threads import Progress, StageTimer, Threads
from dsoflex.exchange.files import file_stem
from dsoflex.exchange.messages import Hems
from dsoflex.report.page import write_report
from dsoflex.results.folder import FILES, Results, write_results
from dsoflex.study.coordination.participants import real_homes, simulated_hems
from dsoflex.study.inputs.setup import set_up
from dsoflex.study.run import run_study


def run(
    case: CaseSource,
    *,
    net: pp.pandapowerNet | None = None,
    out: str | Path | None = None,
    seed: int | None = None,
    changes: Mapping[str, Any] | None = None,
    hems: Mapping[str, Hems] | None = None,
    compare: bool = False,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Results:
    """Plans one day with the homes, and checks the plan. Bad input raises `InputError`.

    Args:
        case: A case file, the name of a bundled case, or a dictionary with a case file's keys.
        net: A pandapower net in place of the case's grid. It is left unchanged.
        out: A folder to write the results and the report to. Left out, nothing is written.
        seed: In place of the case's.
        changes: Dotted keys and their values, such as `{"limits.max_vm_pu": 1.05}`.
        hems: Under a home's name, an object with `offer()` and `respond(request)` to speak for it.
        compare: Also solve the study with every device known, and as a DSO would today.
        workers: Threads to use; all cores if left out. The result does not depend on it.
        progress: Is called with a stage's name, the pieces done and the pieces in all.
    """
    if workers is not None and workers < 1:
        raise bad_input("", "workers", f"should be at least 1, not {workers}")
    changes = with_seed(changes, seed)
    threads = Threads(workers, progress)
    timer = StageTimer()
    with timer.stage("set-up and forecasts"):
        threads.progress("Grid and forecasts", 0, 1)
        setup = set_up(case, changes, net, Threads(workers))
        threads.progress("Grid and forecasts", 1, 1)
    if out is not None:
        offers = [f"offers/{file_stem(name)}.json" for name in setup.homes]
        check_folder(Path(out), [*FILES, *offers], all_earlier=True)
    results = run_study(setup, threads, timer=timer, hems=hems, compare=compare)
    if out is not None:
        with publishing(Path(out)) as draft:
            write_results(results, draft)
            write_report(results, draft / "report.html")
    return results


def simulated_homes(
    case: CaseSource,
    *,
    net: pp.pandapowerNet | None = None,
    seed: int | None = None,
    changes: Mapping[str, Any] | None = None,
) -> dict[str, Hems]:
    """The HEMS that `run` would simulate, by home, so that you can negotiate with them yourself.

    The arguments are those of `run`. Each HEMS has `offer()`, which gives the same `Offer` as in
    that study, and `respond(request)`, which answers a `Request` with a `Response`. Nothing else of
    it is public. It does not misbehave, whatever the case says. External homes are left out.
    """
    setup = set_up(case, with_seed(changes, seed), net)
    return dict(simulated_hems(setup, setup.case.hems, real_homes(setup, {})))
