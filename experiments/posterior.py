"""A posterior as results, and its draws read back."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from estimators.batch import Batch
from estimators.layout import Layout
from estimators.model import Model
from estimators.prior_quantiles import has_informative_prior, prior_mean_and_sd, prior_quantiles
from estimators.sampling.convergence import Convergence, Draws, convergence
from estimators.sampling.posterior import Posterior
from estimators.surface import inspect, pack
from experiments.fits.arrays import model_axes
from experiments.results import Results, open_results
from operating_models.arrays import Array
from operating_models.errors import InputError

# Rounding cannot put a stock on the wrong side of a reference point by more than this.
_MARGIN = 1e-6
_PRIOR_SHARES = (np.arange(200) + 0.5) / 200


def posterior_results(posterior: Posterior) -> Results:
    """Its results.h5 has the groups `posterior` and `sample_stats`, as ArviZ expects."""
    options, faults, quantities = posterior.options, posterior.faults(), posterior.quantities
    summary: dict[str, Any] = {
        "trusted": not faults,
        "max_rhat": posterior.max_rhat,
        "min_ess": posterior.min_ess,
        "min_ess_tail": posterior.min_ess_tail,
        "divergences": posterior.divergences,
        "method": options.method,
        "chains": options.chains,
        "draws": options.draws,
        "warmup": options.warmup,
        "n_parameters": len(posterior.labels),
        "held": posterior.held,
        "p_overfished": np.mean(quantities["ssb_over_msy"][..., -1] < 1 - _MARGIN),
        "p_overfishing": np.mean(quantities["f_over_msy"][..., -1] > 1 + _MARGIN),
    }
    warnings = [f"Do not trust these draws. {fault}" for fault in faults] + _notes(posterior)
    tables = {"posterior": list(_posterior_rows(posterior)), "priors": list(_prior_rows(posterior))}
    tables = {name: rows for name, rows in tables.items() if rows}
    return Results("posterior", summary, dict(tables), _arrays(posterior), warnings)


def _notes(posterior: Posterior) -> list[str]:
    notes = [
        f"Nothing responds to {names[0]}, so it was held at its fitted value."
        if len(names) == 1
        else f"Nothing responds to a joint change in {', '.join(names)}. The chains were kept from "
        "moving that way, so only the differences among these mean anything."
        for names in posterior.held
    ]
    limit = posterior.options.max_depth
    if (share := np.mean(posterior.stats.get("tree_depth", 0) >= limit)) > 0.05:
        notes.append(f"{share:.0%} of trajectories were cut at a depth of {limit}, which is slow.")
    for name, draws in posterior.quantities.items():
        if lost := np.sum(~np.isfinite(draws).reshape(*draws.shape[:2], -1).all(axis=2)):
            notes.append(f"{name} is not finite in {lost} draws, so it has no quantiles there.")
    return notes


def _rows(labels: list[str], draws: Draws, found: Convergence) -> Iterator[dict[str, Any]]:
    with np.errstate(invalid="ignore"):
        quantiles = np.quantile(draws, [0.05, 0.5, 0.95], axis=(0, 1))
    columns = ("name", "q05", "q50", "q95", "rhat", "ess", "ess_tail")
    for row in zip(labels, *quantiles, found.rhat, found.ess_bulk, found.ess_tail, strict=True):
        yield dict(zip(columns, row, strict=True))


def _posterior_rows(posterior: Posterior) -> Iterator[dict[str, Any]]:
    yield from _rows(posterior.labels, posterior.estimated, posterior.convergence)
    years = posterior.model.dims.years
    for name, draws in sorted(posterior.quantities.items(), key=lambda item: item[1].ndim):
        if name not in posterior.values:
            labels = [name] if draws.ndim == 2 else [f"{name}[{year}]" for year in years]
            columns = draws.reshape(*draws.shape[:2], -1)
            yield from _rows(labels, columns, convergence(columns))


def _prior_rows(posterior: Posterior) -> Iterator[dict[str, Any]]:
    """How far the data moved each prior: the shift in prior SDs, and the share of variance lost."""
    for p in Layout(posterior.model.parameters).estimated:
        if not p.value.shape and has_informative_prior(p):
            (mean, sd), draws = prior_mean_and_sd(p), posterior.values[p.name]
            yield {
                "name": p.name,
                "prior_mean": mean,
                "prior_sd": sd,
                "mean": draws.mean(),
                "sd": draws.std(),
                "shift": (draws.mean() - mean) / sd,
                "contraction": 1 - draws.var() / sd**2,
            }


def _arrays(posterior: Posterior) -> xr.DataTree:
    model, lead = posterior.model, ("chain", "draw")
    numbers = dict(zip(lead, map(np.arange, posterior.stats["lp"].shape), strict=True))
    variables = {
        name: ((*lead, *model_axes(model, name, draws.shape[2:])), draws)
        for name, draws in (posterior.quantities | posterior.values).items()
    }
    priors = {
        p.name: ("share", prior_quantiles(p, _PRIOR_SHARES))
        for p in Layout(model.parameters).estimated
        if not p.value.shape and has_informative_prior(p)
    }
    groups = {
        "posterior": xr.Dataset(variables, numbers | {"year": model.dims.years}),
        "sample_stats": xr.Dataset({k: (lead, x) for k, x in posterior.stats.items()}, numbers),
        "prior_quantiles": xr.Dataset(priors, {"share": _PRIOR_SHARES}),
    }
    for name in posterior.values:
        groups["posterior"][name].attrs = {
            "role": "parameter",
            "first": model.parameter(name).first,
        }
    return xr.DataTree.from_dict(groups)


def parameter_names(results: Results) -> list[str]:
    """Those of a posterior's variables that are estimated parameters."""
    variables = results.arrays["posterior"].data_vars
    return [str(name) for name, x in variables.items() if x.attrs.get("role") == "parameter"]


def saved_draws(folder: Path | str, model: Model) -> dict[str, Float[Array, "draw ..."]]:
    """The parameter draws that `shoal sample` saved, with the chains taking turns.

    They are this model's if it gives them the objective that was saved with them, so its starting
    values and the format of its files do not matter.
    """
    results = open_results(folder)
    with results.arrays as arrays:
        if not {"posterior", "sample_stats"} <= set(arrays.children):
            raise InputError("it has no posterior draws: make some with shoal sample", folder)
        draws = {name: _pooled(arrays["posterior"][name]) for name in parameter_names(results)}
        objective = _pooled(arrays["sample_stats"]["objective"])
    wanted = {p.name: p.value.shape for p in Layout(model.parameters).estimated}
    saved = {name: x.shape[1:] for name, x in draws.items()}
    if odd := sorted(name for name in wanted | saved if wanted.get(name) != saved.get(name)):
        raise InputError(f"its draws are of another model: the two differ in '{odd[0]}'", folder)
    for i in (0, len(objective) // 2, -1):
        one = Batch.of(model.starting_at({name: x[i] for name, x in draws.items()}))
        found = inspect(one, pack(one), False).point.objective[0]
        if not np.isclose(found, objective[i], rtol=1e-8, atol=1e-5):
            cause = "its draws are of another model: the data, priors or fixed values differ"
            raise InputError(cause, folder)
    return draws


def _pooled(variable: Any) -> Float[Array, "draw ..."]:
    return variable.values.swapaxes(0, 1).reshape(-1, *variable.shape[2:])
