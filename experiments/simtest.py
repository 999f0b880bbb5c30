"""A simulation test: how well does an estimator recover a known truth?"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr

from estimators.formats.load import Source, read_source
from estimators.formats.native import model_files
from estimators.formats.schema import Within
from estimators.laplace import with_free_spread
from estimators.model import Model
from estimators.refit import FitOptions
from estimators.sampling import SamplerOptions
from estimators.simulator import Simulator
from experiments import bias
from experiments.export import Export, exporter
from experiments.fit_arrays import fit_tree
from experiments.jobs import Job
from experiments.laplace_trials import LaplaceTrials
from experiments.plan import Plan
from experiments.posterior_trials import SHORT_CHAINS, PosteriorTrials
from experiments.results import Results, text_group
from experiments.runner import Experiment, run
from experiments.scenarios import Conditioner, Scenario, TruthOptions
from experiments.trial_checks import describe_trials, trial_checks
from experiments.trials import Trials
from operating_models.errors import InputError
from operating_models.programs import compilations


@dataclass(frozen=True, kw_only=True)
class Estimation:
    """How each replicate is fitted: from the "truth" or from the "initial" values.

    The `method` finds the "mode", makes the recruitment deviations random effects and estimates
    their SD ("laplace"), or samples the posterior. `optimiser` is any Optax optimiser, in place of
    dense BFGS.
    """

    standard_errors: bool = True
    start: Literal["truth", "initial"] = "truth"
    max_steps: Annotated[int, Within(1)] = 500
    optimiser: Any = None
    method: Literal["mode", "laplace", "nuts", "metropolis"] = "mode"
    draws: Annotated[int, Within(10)] | None = None
    chains: Annotated[int, Within(1)] | None = None
    warmup: Annotated[int, Within(0)] | None = None

    def estimating(self, model: Model) -> Model:
        """The model as this method estimates it."""
        return with_free_spread(model) if self.method == "laplace" else model

    def job(self, simulator: Simulator) -> Job:
        given = {name: x for name in SHORT_CHAINS if (x := getattr(self, name)) is not None}
        if self.method not in ("mode", "laplace"):
            sampler = SamplerOptions(method=self.method, **SHORT_CHAINS | given)
            return PosteriorTrials(simulator, sampler, from_fits=self.start == "initial")
        if given:
            raise InputError(f"{next(iter(given))} needs the method nuts or metropolis")
        options = FitOptions(
            standard_errors=self.standard_errors, optimiser=self.optimiser, max_steps=self.max_steps
        )
        return (Trials if self.method == "mode" else LaplaceTrials)(simulator, options, self.start)


def run_simtest(
    model: Model | Source | Path | str,
    plan: Plan | None = None,
    *,
    estimator: Model | Path | str | None = None,
    truth: TruthOptions | None = None,
    true_values: Mapping[str, float] | None = None,
    estimation: Estimation | None = None,
    export: Export | None = None,
) -> Results:
    """Simulate from `model`, and fit `estimator` to each replicate; by default the model itself.

    `true_values` change the truth alone. `export` writes the data sets into the plan's folder.
    """
    if isinstance(model, Path | str):
        model = read_source(model)
    if isinstance(estimator, Path | str):
        estimator = read_source(estimator).model
    source = model if isinstance(model, Source) else Source(model)
    plan = plan or Plan()
    choices = estimator or source.model, truth or TruthOptions(), estimation or Estimation()
    asked, simulator = experiment(source, *choices, dict(true_values or {}), plan.seed)
    if export is None:
        return run(asked, plan)
    write = exporter(simulator, export, plan.out)
    results = run(asked, plan)
    write(plan.seed, results.summary["replicates"])
    return results


def experiment(
    source: Source,
    estimator: Model,
    options: TruthOptions,
    estimation: Estimation,
    true_values: dict[str, float],
    seed: int,
) -> tuple[Experiment, Simulator]:
    compiled_before, conditioner = compilations.seconds, Conditioner(source, seed)
    for name in true_values:
        source.model.parameter(name)
    truth, draws = conditioner.truth(options, values=true_values)
    scenario = Scenario(
        "", 1.0, truth, draws, source.model, source.observed, conditioner.is_fitted(options)
    )
    simulator = scenario.simulator(estimation.estimating(estimator))
    inputs: dict[str, Any] = {
        "model": model_files(source.model, source),
        "estimator": {} if estimator is source.model else model_files(estimator),
        "truth": options.given() | true_values,
    }
    header = xr.DataTree(
        xr.Dataset(attrs={"parameters": json.dumps([estimated_names(simulator.estimator)])}),
        {"inputs": text_group(inputs["model"] | within("estimator", inputs["estimator"]))},
    )
    header.attrs["checks"] = describe_trials(simulator.estimator, options.values == "priors")
    header.attrs["truth"] = json.dumps(inputs["truth"])
    if conditioner.fitted is not None:
        header["fit"] = fit_tree(conditioner.fitted)
    warnings = [*source.notes, *conditioner.warnings, *simulator.pairing.notes()]
    if source.batch is not None:
        warnings.append("The tables hold several replicates. The truth comes from the first.")
    jobs = {"": estimation.job(simulator)}
    return Experiment(
        "simtest", jobs, summarise, inputs, header, warnings, compiled_before
    ), simulator


def estimated_names(model: Model) -> list[str]:
    return [p.name for p in model.parameters if p.estimated.any()]


def within(folder: str, files: Mapping[str, str]) -> dict[str, str]:
    return {f"{folder}/{name}": text for name, text in files.items()}


def summarise(arrays: xr.DataTree) -> Results:
    (parameters,) = json.loads(arrays.attrs["parameters"])
    summary, warnings = tally(arrays)
    tables = {"bias": list(bias.bias_rows(arrays, parameters))}
    checks = trial_checks(arrays, arrays.attrs["checks"])
    warnings += checks.warnings
    return Results("simtest", summary | checks.summary, checks.tables | tables, arrays, warnings)


def tally(cell: xr.DataTree) -> tuple[dict[str, Any], list[str]]:
    """A cell's counts of what went wrong, and those counts in words."""
    good, failures = bias.converged(cell), bias.failures(cell)
    counts = {
        "converged": int(good.sum()),
        "failed_fits": int(np.sum(~good)),
        "failures": failures,
        "capped": int(cell["capped"].values.sum()),
    }
    warnings = [f"{n:,} of {len(good):,} fits failed: {why}." for why, n in failures.items()]
    if counts["capped"]:
        warnings.append(f"In {counts['capped']:,} replicates the stock could not give the catch.")
    if "se" in cell.children:
        counts["without_se"] = int(np.sum(good & np.isnan(cell["se/ssb"][:, -1].values)))
        if counts["without_se"]:
            warnings.append(
                f"{counts['without_se']:,} converged fits have no standard errors, "
                "and are left out of coverage."
            )
    return counts, warnings
