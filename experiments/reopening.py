"""The results in a folder, whether or not its run has finished."""

from pathlib import Path

from experiments import study
from experiments.folder import attributes
from experiments.results import Results, open_results
from experiments.running.merging import Summariser, so_far
from experiments.running.store import Store
from experiments.study_file import read_study
from experiments.trials.summary import summarise_simtest, summarise_study


def latest_results(folder: Path | str) -> Results:
    """The results in an output folder or a results.h5; of an unfinished run, those so far."""
    store = Store(Path(folder))
    if not store.header.is_file() or 0 < store.complete() == store.merged:
        return open_results(folder)
    return so_far(store, _summariser(store))


def _summariser(store: Store) -> Summariser:
    header = attributes(store.header)
    if header["kind"] != "mse":
        return {"simtest": summarise_simtest, "study": summarise_study}[header["kind"]]
    # Metrics can be a user's own functions, which only the study file knows.
    seed = int(header["seed"])
    experiment = study.experiment(read_study(header["study_file"]), seed)
    store.check_same(header, experiment.described(seed).attrs)
    return experiment.summarise
