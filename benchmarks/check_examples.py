"""Does each program's example recover its own truth, and do its noisy trials converge?

    python benchmarks/check_examples.py [EXAMPLE ...]

The truth is the example's fit. The fit to error-free data starts from the example's initial values,
with every prior and penalty left on.
"""

import sys
from pathlib import Path

import numpy as np

from estimators.fitting import fit
from estimators.formats.load import read_model
from estimators.refit import FitOptions
from estimators.simulator import Simulator
from experiments.trials import Trials
from operating_models.arrays import member
from operating_models.truth import Process, Truth

EXAMPLES = Path(__file__).parents[1] / "examples"
NAMES = ("iscam", "ham", "ham-least-squares", "aspm", "production")
TRIALS, BATCH, SEED = 200, 25, 1


def check(name: str) -> str:
    model = read_model(EXAMPLES / name)
    fitted = fit(model)

    def simulator(process: Process) -> Simulator:
        truth = Truth.of(model.stock, fitted.values, model.data, process, fitted=True)
        return Simulator.of(truth, model)

    exact = member(simulator(Process("fitted", observation_error=0.0))(SEED, np.arange(1)), 0)
    again = fit(model.with_data(exact.data))
    worst = np.abs(again.quantities["ssb"] / exact.true["ssb"] - 1).max()

    trials = Trials(simulator(Process()), FitOptions(standard_errors=False)).prepared(SEED, BATCH)
    chunks = [trials.run(SEED, numbers) for numbers in np.arange(TRIALS).reshape(-1, BATCH)]
    failed = sum(chunk.failed for chunk in chunks)
    retried = sum(chunk.arrays["retried"].sum() for chunk in chunks)
    errors = np.vstack([x.arrays["estimate/ssb"] / x.arrays["truth/ssb"] - 1 for x in chunks])
    return (
        f"{name}: {fitted.status.message}, {fitted.n_parameters} parameters. "
        f"Error-free: {again.status.message}, ssb within {worst:.3%}. "
        f"Noisy: {TRIALS - failed} of {TRIALS} converged ({retried} retried), "
        f"median error in the last ssb {np.nanmedian(errors[:, -1]):+.1%}."
    )


if __name__ == "__main__":
    for example in sys.argv[1:] or NAMES:
        print(check(example), flush=True)
