"""The results of fitting a model to its data, or to each of a batch of data sets."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr

from estimators.batch import Batch
from estimators.estimates import Estimates
from estimators.fitting import Fit
from estimators.formats.load import Source
from estimators.formats.native import model_files
from estimators.laplace import LaplaceRefitter
from estimators.layout import Layout
from estimators.model import Model
from estimators.refit import FitOptions, Refitter
from estimators.status import Status
from experiments.devices import CPU_BATCH
from experiments.fit_arrays import fit_tree
from experiments.fit_checks import Checks, add_checks
from experiments.results import Results, text_group
from experiments.trials import estimate_arrays, model_axes
from operating_models.arrays import Array, concatenate, member
from operating_models.cores import cores, one_blas_thread

FIRST_COLUMNS = ("ssb", "ssb_se", "recruits", "f", "catch")
_SHOWN_NAMES = 6


def fit_results(fit: Fit, source: Source | None = None, checks: Checks | None = None) -> Results:
    """A fit as the summary, tables and arrays that `shoal fit` writes."""
    model, scalars = fit.model, {name: x for name, x in fit.quantities.items() if not x.shape}
    summary = {
        "status": fit.status.message,
        "objective": fit.objective,
        "max_gradient": fit.max_gradient,
        "n_parameters": fit.n_parameters,
        **scalars,
        "se": {name: fit.se[name] for name in scalars},
        "terms": fit.terms,
        "flat_directions": fit.flat_directions,
    }
    if "catch_not_taken" in fit.quantities:
        summary["catch_not_taken"] = fit.quantities["catch_not_taken"].sum()
    tables = {
        "timeseries": list(_timeseries(model, fit.quantities, fit.se)),
        "parameters": list(_parameters(model, fit.values, fit.se)),
    }
    groups = {"fit": fit_tree(fit), "inputs": text_group(model_files(model, source))}
    warnings = [*(source.notes if source else ()), *fit_warnings(fit)]
    results = Results("fit", summary, dict(tables), xr.DataTree(children=groups), warnings)
    add_checks(results, fit, checks)
    return results


def summarise_fit(fit: Fit, **diagnostics: Any) -> Results:
    """The results that `shoal fit` writes. Keywords are its options, such as `retro=5`."""
    checks = Checks(**diagnostics)
    checks.check(fit.model)
    return fit_results(fit, None, checks)


def fit_warnings(fit: Fit) -> list[str]:
    warnings = []
    if not fit.converged:
        warnings.append(
            f"The fit did not converge: {fit.status.message}. Do not use its estimates."
        )
    elif np.isnan(fit.se["ssb"]).all():
        warnings.append("The Hessian is not positive definite, so there are no standard errors.")
    for names in fit.flat_directions:
        what = names[0] if len(names) == 1 else f"moving {listed(names)} together"
        warnings.append(f"The data have no information on {what}: the objective does not change.")
    if np.any((left := fit.quantities.get("catch_not_taken", 0)) > 0):
        years = listed(fit.model.dims.years[left > 0].tolist())
        warnings.append(f"The stock cannot give {left.sum():.4g} of the catch, in {years}.")
    return warnings


def listed(names: list) -> str:
    if len(names) > _SHOWN_NAMES:
        return f"{', '.join(map(str, names[:2]))} ... {names[-1]} ({len(names)} in all)"
    return ", ".join(map(str, names))


def _timeseries(
    model: Model, quantities: Mapping[str, Array], se: Mapping[str, Array]
) -> Iterator[dict[str, Any]]:
    columns = dict.fromkeys(FIRST_COLUMNS, np.full(model.dims.n_years, np.nan))
    for name, series in quantities.items():
        if series.shape:
            columns |= {name: series, f"{name}_se": se[name]}
    for i, year in enumerate(model.dims.years):
        yield {"year": year} | {name: series[i] for name, series in columns.items()}


def _parameters(
    model: Model, values: Mapping[str, Array], se: Mapping[str, Array]
) -> Iterator[dict[str, Any]]:
    for p in Layout(model.parameters).estimated:
        labels = p.labels()
        for i in np.flatnonzero(p.estimated):
            yield {"name": labels[i], "estimate": values[p.name].flat[i], "se": se[p.name].flat[i]}


def fit_each(batch: Batch, laplace: bool = False) -> Estimates:
    """Fit members that start far from their optima, a few dozen at a time on every core."""
    with one_blas_thread(), ThreadPoolExecutor(cores()) as pool:
        fitter = LaplaceRefitter if laplace else Refitter
        refitter, values = fitter.from_afar(batch, FitOptions())
        batch = Batch.of(batch.model.starting_at(values), data=batch.data)
        groups = np.arange(-(-batch.size // CPU_BATCH) * CPU_BATCH).reshape(-1, CPU_BATCH)
        fits = pool.map(lambda group: refitter(batch.take(group % batch.size)), groups)
        return member(concatenate(list(fits)), slice(batch.size))


def batch_results(source: Source, laplace: bool = False) -> Results:
    """Fit each replicate of a source's tables."""
    assert source.replicates is not None
    model, labels = source.model, source.replicates
    estimates = fit_each(Batch.of(model, data=source.batch), laplace)
    tables: dict[str, list] = {"timeseries": [], "parameters": [], "fits": []}
    for i, label in enumerate(labels):
        one, key = member(estimates, i), {"replicate": label}
        tables["timeseries"] += [key | row for row in _timeseries(model, one.quantities, one.se)]
        tables["parameters"] += [key | row for row in _parameters(model, one.values, one.se)]
        ending = {"status": Status(one.status).message, "objective": one.objective}
        scalars = {name: x for name, x in one.quantities.items() if not x.shape}
        tables["fits"].append(key | ending | {"max_gradient": one.max_gradient} | scalars)
    good, failed = estimates.converged, int(np.sum(~estimates.converged))
    status = f"{failed} of {len(labels)} fits did not converge" if failed else "converged"
    medians = {
        name: np.median(x[good]) if good.any() else np.nan
        for name, x in ({"objective": estimates.objective} | estimates.quantities).items()
        if x.ndim == 1
    }
    summary = {
        "status": status,
        "replicates": len(labels),
        "converged": len(labels) - failed,
        "max_gradient": estimates.max_gradient.max(),
        "n_parameters": Layout(model.parameters).size,
    }
    arrays = xr.DataTree(xr.Dataset(coords={"replicate": list(labels), "year": model.dims.years}))
    for name, x in estimate_arrays(estimates).items():
        arrays[name] = xr.DataArray(x, dims=("replicate", *model_axes(model, name, x.shape[1:])))
    arrays["inputs"] = text_group(model_files(model, source))
    warnings = [*source.notes, *([f"{status}: fits.csv says which."] if failed else [])]
    return Results("fits", summary | medians, dict(tables), arrays, warnings)
