"""The results of fitting a model to its data."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from estimators.fitting import Fit
from estimators.formats.load import Source
from estimators.formats.native.files import model_files
from estimators.layout import Layout
from estimators.model import Model
from experiments.fits.arrays import fit_tree
from experiments.fits.checks import Checks, add_checks
from experiments.results import Results, text_group
from operating_models.arrays import Array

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
        "timeseries": list(timeseries_rows(model, fit.quantities, fit.se)),
        "parameters": list(parameter_rows(model, fit.values, fit.se)),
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


def timeseries_rows(
    model: Model, quantities: Mapping[str, Array], se: Mapping[str, Array]
) -> Iterator[dict[str, Any]]:
    columns = dict.fromkeys(FIRST_COLUMNS, np.full(model.dims.n_years, np.nan))
    for name, series in quantities.items():
        if series.shape:
            columns |= {name: series, f"{name}_se": se[name]}
    for i, year in enumerate(model.dims.years):
        yield {"year": year} | {name: series[i] for name, series in columns.items()}


def parameter_rows(
    model: Model, values: Mapping[str, Array], se: Mapping[str, Array]
) -> Iterator[dict[str, Any]]:
    for p in Layout(model.parameters).estimated:
        labels = p.labels()
        for i in np.flatnonzero(p.estimated):
            yield {"name": labels[i], "estimate": values[p.name].flat[i], "se": se[p.name].flat[i]}
