"""shoal beside TMB, on one core, with the same simulated data and starts.

python benchmarks/speed.py [logistic bicubic herring aspm li]
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from machine import STOCKS, arguments_of, hardware, keep_to, print_table, shoal
from tmb import SAME_OPTIMUM, time_tmb

from estimators.formats.load import read_source
from estimators.refit import FitOptions
from estimators.simulator import Simulator
from experiments.devices import CPU_BATCH, configure
from experiments.scenarios import Conditioner, TruthOptions
from experiments.trials import Trials
from operating_models.arrays import concatenate
from operating_models.cores import one_blas_thread
from operating_models.programs import compilations

SEED, TRIALS, COLD_TRIALS, TMB_TRIALS = 1, 1024, 64, 32
# The whole commands take minutes, so they are timed for the two hake models only.
WHOLE_COMMANDS = ("logistic", "bicubic")


def timed(job: Trials, count: int) -> tuple[float, dict[str, Any]]:
    """Seconds a fit, with whitening and retries but not compilation, and the results."""
    started = compilations.clock()
    job = job.prepared(SEED, CPU_BATCH)
    shared = compilations.clock() - started
    chunks = [job.run(SEED, x + np.arange(CPU_BATCH)) for x in range(0, count, CPU_BATCH)]
    each = sum(chunk.seconds["fit"] for chunk in chunks) / count
    return each + shared / TRIALS, concatenate([chunk.arrays for chunk in chunks])


def compare(stock: str, cache: str) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    trials = ["simtest", *arguments_of(stock), "--replicates=1000"]
    whole = [shoal(trials, cache) for _ in range(2)] if stock in WHOLE_COMMANDS else []

    source, compiled = read_source(**STOCKS[stock]), compilations.seconds
    truth, _ = Conditioner(source, SEED).truth(TruthOptions())
    simulator = Simulator.of(truth, source.model)
    bare, found = timed(Trials(simulator, FitOptions(standard_errors=False)), TRIALS)
    full, _ = timed(Trials(simulator, FitOptions()), TRIALS)
    cold, far = timed(Trials(simulator, FitOptions(standard_errors=False), "initial"), COLD_TRIALS)
    tmb = time_tmb(simulator.batch(simulator(SEED, np.arange(TMB_TRIALS))))
    same = tmb.same_optimum(found["objective"][:TMB_TRIALS])
    agree = np.abs(far["objective"] - found["objective"][:COLD_TRIALS]) < SAME_OPTIMUM
    figures |= {
        "Parameters": sum(int(p.estimated.sum()) for p in source.model.parameters),
        "Converged": f"{np.sum(found['status'] == 0)} of {TRIALS}",
        "Gradients a fit": found["evaluations"].mean(),
        "TMB at the same optimum": f"{same} of {TMB_TRIALS}",
        "TMB's faster optimiser": tmb.optimiser,
        "A fit: shoal, ms": 1000 * bare,
        "A fit: TMB, ms": 1000 * tmb.fit,
        "Times as fast": tmb.fit / bare,
        "With standard errors: shoal, ms": 1000 * full,
        "With standard errors: TMB, ms": 1000 * (tmb.fit + tmb.sdreport),
        "Times as fast, with standard errors": (tmb.fit + tmb.sdreport) / full,
        "From the initial values: shoal, ms": 1000 * cold,
        "From the initial values: same optimum": f"{agree.sum()} of {COLD_TRIALS}",
        "Compiling: shoal, s": whole[0].summary["seconds"]["compile"]
        if whole
        else compilations.seconds - compiled,
    }
    for run, when in zip(whole, ("empty cache", "second run"), strict=False):
        figures[f"Whole command, {when}, s"] = run.seconds
        figures[f"Times as fast, {when}"] = 1000 * (tmb.fit + tmb.sdreport) / run.seconds
    return figures


def main() -> None:
    keep_to(1)
    print(hardware())
    with tempfile.TemporaryDirectory() as cache, one_blas_thread():
        configure("cpu", Path(cache))
        print_table({stock: compare(stock, cache) for stock in sys.argv[1:] or STOCKS})


if __name__ == "__main__":
    main()
