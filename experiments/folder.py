"""An output folder: one process has it at a time, and what is in it is not lost."""

import contextlib
import itertools
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import filelock
import h5py
import numpy as np

from experiments.output import make_folder
from operating_models.errors import InputError

RESULTS_FILE = "results.h5"
WORK_FOLDER = ".unfinished"
_LOCK = ".lock"
_TABLES = "timeseries parameters bias posterior strategy performance"
OUTPUTS = (RESULTS_FILE, "summary.json", "report.html", *(f"{x}.csv" for x in _TABLES.split()))


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system frees the lock when its process dies, however it dies."""
    lock = filelock.FileLock(make_folder(folder) / _LOCK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError("another shoal process is writing to this folder", folder) from None
    try:
        yield
    finally:
        lock.release()


def attributes(path: Path) -> dict:
    """The root attributes of a results file; none if it cannot be read."""
    try:
        with h5py.File(path, "r") as file:
            return {name: np.squeeze(value).tolist() for name, value in file.attrs.items()}
    except OSError:
        return {}


def holds_run(folder: Path) -> bool:
    return (folder / WORK_FOLDER).exists() or "fingerprint" in attributes(folder / RESULTS_FILE)


def check_free(folder: Path, keeps_runs: bool) -> None:
    """Refuse a folder that cannot take the results, before the work rather than after it."""
    if not folder.exists():
        if not next(parent for parent in folder.absolute().parents if parent.exists()).is_dir():
            raise InputError("cannot use it as the output folder: it is inside a file", folder)
        return
    with locked(folder):
        if keeps_runs and holds_run(folder):
            raise refusal(folder, "it holds a run of replicates")


def refusal(folder: Path, why: str) -> InputError:
    return InputError(f"{why}. Choose another --out, or replace it with --overwrite", folder)


def _outputs(folder: Path, others: Sequence[str]) -> list[Path]:
    names = {*OUTPUTS, *others}
    with contextlib.suppress(OSError, KeyError), h5py.File(folder / RESULTS_FILE, "r") as file:
        names.update(f"{Path(name).name}.csv" for name in file["tables/file"].asstr()[:])
    return [folder / name for name in sorted(names) if (folder / name).is_file()]


def make_way(folder: Path, overwrite: bool, others: Sequence[str] = ()) -> None:
    """Delete earlier results if asked to, and otherwise move them to earlier/N."""
    earlier = _outputs(folder, others)
    if overwrite:
        shutil.rmtree(folder / WORK_FOLDER, ignore_errors=True)
        for path in earlier:
            path.unlink()
    elif earlier:
        shelves = (folder / "earlier" / str(n) for n in itertools.count(1))
        shelf = make_folder(next(path for path in shelves if not path.exists()))
        for path in earlier:
            path.rename(shelf / path.name)


@contextlib.contextmanager
def claimed(folder: Path, overwrite: bool, others: Sequence[str] = ()) -> Iterator[None]:
    """The folder, ready for results that are written in one go, and for `others` by name."""
    with locked(folder):
        if not overwrite and holds_run(folder):
            raise refusal(folder, "it holds a run of replicates")
        make_way(folder, overwrite, others)
        yield
