"""From a store's chunks to one results file, with its summary inside."""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

from experiments.folder import attributes
from experiments.output import replacing
from experiments.results import Results, open_arrays, open_results
from experiments.running.store import Store
from operating_models.errors import InputError

Summariser = Callable[[xr.DataTree], Results]

_WATCHED = ("ssb", "f", "depletion", "msy", "fmsy")


def finish(
    store: Store, summarise: Summariser, replicates: int, seconds: dict[str, float]
) -> Results:
    """Replace results.h5. The seconds of earlier runs in this folder are added in."""
    earlier = json.loads(attributes(store.results).get("summary", "{}")).get("seconds", {})
    seconds = {name: seconds.get(name, 0) + earlier.get(name, 0) for name in seconds | earlier}
    with replacing(store.results) as scratch:
        _write(store, scratch, summarise, replicates, {"seconds": seconds})
    store.tidy()
    return open_results(store.results)


def so_far(store: Store, summarise: Summariser) -> Results:
    """The results of a run that is unfinished or still going. The store is left as it is."""
    replicates = store.complete()
    if not replicates:
        raise InputError("the run has not finished any replicates yet", store.folder)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "partial.h5"
        _write(store, path, summarise, replicates, {"partial": True})
        results = open_results(path)
    results.warnings.insert(
        0, f"The run is unfinished: these are its first {replicates:,} replicates."
    )
    return results


def _write(store: Store, path: Path, summarise: Summariser, replicates: int, more: dict) -> None:
    store.merge_into(path, replicates)
    with open_arrays(path) as arrays:
        present = {node.path: set(node.variables) for node in arrays.subtree}
        results = summarise(arrays)
        results.summary |= {"replicates": replicates, "mc_error": _largest_error(results)} | more
        results.summary["seed"] = arrays.attrs["seed"]
        results.warnings[:0] = json.loads(arrays.attrs["notes"])
        added = {}
        for node in results.stored().subtree:
            own = node.to_dataset(inherit=False)
            added[node.path] = own.drop_vars(present.get(node.path, ()), errors="ignore").load()
    for group, dataset in added.items():
        if dataset.variables or group == "/":
            dataset.to_netcdf(path, mode="a", group=group, engine="h5netcdf")


def _largest_error(results: Results) -> float:
    """The largest Monte Carlo error among the main relative errors, probabilities and catches."""
    errors = [row["mc_se"] for row in results.tables.get("bias", ()) if row["quantity"] in _WATCHED]
    for row in results.tables.get("performance", ()):
        if row["metric"].startswith("p_"):
            errors.append(row["mc_se"])
        elif row["metric"] == "mean_catch" and row["value"]:
            errors.append(row["mc_se"] / row["value"])
    known = np.array(errors, float)
    return float(known[np.isfinite(known)].max()) if np.isfinite(known).any() else np.inf
