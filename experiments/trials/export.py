"""Simulated data sets as files, to fit with another program."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from estimators.formats.native.files import data_files, model_files
from estimators.formats.write_iscam import iscam_files
from estimators.simulator import Simulator
from experiments.output import make_folder, write_text
from experiments.running.devices import CPU_BATCH
from operating_models.arrays import concatenate, member
from operating_models.data import Data
from operating_models.errors import InputError

Export = Literal["tables", "iscam"]


def exporter(
    simulator: Simulator, form: Export, out: Path | str | None
) -> Callable[[int, int], None]:
    """A function of the seed and the replicate count. What cannot be written is refused now."""
    if out is None:
        raise InputError("exporting the data sets needs an output folder")
    model, folder = simulator.estimator, Path(out) / "simulated"
    if form == "iscam":
        iscam_files(model)

    def write(seed: int, replicates: int) -> None:
        if form == "tables":
            data = concatenate(list(_batches(simulator, seed, replicates)))
            _write(folder, model_files(model) | data_files(model, data, range(1, replicates + 1)))
            return
        batches = _batches(simulator, seed, replicates)
        each = (member(data, i) for data in batches for i in range(len(data.catch.value)))
        for number, data in enumerate(each, start=1):
            _write(folder / str(number), iscam_files(model.with_data(data)))

    return write


def _batches(simulator: Simulator, seed: int, replicates: int) -> Iterator[Data]:
    for start in range(0, replicates, CPU_BATCH):
        data = simulator(seed, start + np.arange(CPU_BATCH)).data
        yield member(data, slice(replicates - start))


def _write(folder: Path, files: dict[str, str]) -> None:
    for name, text in files.items():
        write_text(make_folder(folder) / name, text)
