"""A run's replicates on disk, safe from a kill at any moment.

Each finished chunk is one file under .unfinished/, beside a header that says what the run is. They
are merged into results.h5 at the end. Every file appears whole, by renaming, or not at all.
"""

import json
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import xarray as xr
from jaxtyping import Bool, Shaped

from experiments.folder import RESULTS_FILE, WORK_FOLDER, attributes, holds_run, make_way, refusal
from experiments.output import make_folder, plain, replacing
from experiments.results import FORMAT_VERSION
from experiments.running.jobs import Job
from operating_models.arrays import Array
from operating_models.errors import InputError

Records = Shaped[Array, " replicate"]
_ROWS_AT_ONCE = 2048


class Store:
    """Cells are named by their group in results.h5, and numbered in that order."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.work = folder, folder / WORK_FOLDER
        self.results, self.header = folder / RESULTS_FILE, self.work / "header.h5"

    def begin(self, header: xr.DataTree, overwrite: bool) -> None:
        """Start a run, or take up the same one. The caller holds the folder's lock."""
        earlier = attributes(self.header) or attributes(self.results)
        if overwrite or not holds_run(self.folder):
            make_way(self.folder, overwrite)
        elif earlier and (self.merged or any(self.work.glob("*.npy"))):
            self.check_same(earlier, header.attrs)
        else:
            shutil.rmtree(self.work, ignore_errors=True)
        make_folder(self.work)
        with replacing(self.header) as scratch:
            header.to_netcdf(scratch, engine="h5netcdf")

    def check_same(self, earlier: Mapping, now: Mapping) -> None:
        if earlier.get("format_version", 0) > FORMAT_VERSION:
            raise refusal(self.folder, "it holds a run by a newer shoal")
        old, new = (json.loads(x.get("fingerprint", "{}")) for x in (earlier, now))
        if old.get("seed") != new["seed"]:
            raise refusal(
                self.folder, f"it holds a run with seed {old.get('seed')}, not {new['seed']}"
            )
        if changed := [part for part in new if old.get(part) != new[part]]:
            raise refusal(
                self.folder, f"it holds a run that differs in its {' and '.join(changed)}"
            )

    @property
    def cells(self) -> list[str]:
        return json.loads(attributes(self.header)["cells"])

    @property
    def merged(self) -> int:
        """How many replicates of every cell are in results.h5."""
        return int(attributes(self.results).get("replicates", 0))

    def _chunks(self, cell: int) -> list[tuple[int, int, Path]]:
        paths = self.work.glob(f"{cell}_*_*.npy")
        return sorted((int(x.stem.split("_")[1]), int(x.stem.split("_")[2]), x) for x in paths)

    def done(self, cell: int, replicates: int) -> Bool[Array, " replicate"]:
        done = np.arange(replicates) < self.merged
        for start, stop, _ in self._chunks(cell):
            done[start:stop] = True
        return done

    def complete(self) -> int:
        """How many replicates, counting from the first, every cell has."""
        counts = []
        for cell in range(len(self.cells)):
            count = self.merged
            for start, stop, _ in self._chunks(cell):
                count = max(count, stop) if start <= count else count
            counts.append(count)
        return min(counts)

    def add(self, cell: int, job: Job, start: int, arrays: Mapping[str, Array]) -> None:
        if not (layout := self.work / f"{cell}.json").exists():
            axes = {name: job.axes(name, array.shape[1:]) for name, array in arrays.items()}
            with replacing(layout) as scratch:
                scratch.write_text(json.dumps(plain({"axes": axes, "labels": job.coordinates()})))
        fields = [(name, array.dtype, array.shape[1:]) for name, array in arrays.items()]
        records = np.empty(len(next(iter(arrays.values()))), fields)
        for name, array in arrays.items():
            records[name] = array
        path = self.work / f"{cell}_{start}_{start + len(records)}.npy"
        with replacing(path) as scratch, scratch.open("wb") as file:
            np.lib.format.write_array(file, records, (3, 0))

    def merge_into(self, path: Path, replicates: int) -> None:
        """Write the header and each cell's first replicates, holding few in memory at a time."""
        shutil.copyfile(self.header, path)
        merged = min(self.merged, replicates)
        with h5netcdf.File(path, "a") as file:
            file.attrs["replicates"] = replicates
            file.dimensions["replicate"] = replicates
            file.create_variable("replicate", ("replicate",), data=np.arange(replicates) + 1)
            for cell, name in enumerate(self.cells):
                self._declare(file, cell, name)
        with h5py.File(path, "a") as file:
            for cell, name in enumerate(self.cells):
                fields = list(self._layout(cell, name)["axes"])
                for start, block in self._blocks(cell, name, fields, merged, replicates):
                    for field in fields:
                        file[f"{name}/{field}"][start : start + len(block[field])] = block[field]

    def _layout(self, cell: int, name: str) -> dict:
        """A cell's arrays: their axes, the labels along those, and an empty table of each."""
        if chunks := self._chunks(cell):
            records = _load(chunks[0][2])
            layout = json.loads((self.work / f"{cell}.json").read_text())
            return layout | {"empty": {field: records[field][:0] for field in layout["axes"]}}
        layout = {"axes": {}, "labels": {}, "empty": {}}
        with xr.open_datatree(self.results, engine="h5netcdf") as arrays:
            for field in json.loads(arrays[name or "/"].attrs["arrays"]):
                variable = arrays[f"{name}/{field}"]
                layout["axes"][field] = variable.dims[1:]
                layout["empty"][field] = np.empty((0, *variable.shape[1:]), variable.dtype)
            labels = arrays[name or "/"].coords
            layout["labels"] = {axis: labels[axis].values for axis in labels if axis != "replicate"}
        return layout

    def _declare(self, file: h5netcdf.File, cell: int, name: str) -> None:
        layout, home = self._layout(cell, name), _group(file, name)
        home.attrs["arrays"] = json.dumps(list(layout["axes"]))
        for axis, labels in layout["labels"].items():
            labels = np.asarray(labels)
            text = labels.dtype.kind in "OUT"
            home.dimensions[axis] = len(labels)
            kind, labels = (h5py.string_dtype(), labels.astype(object)) if text else (None, labels)
            home.create_variable(axis, (axis,), dtype=kind, data=labels)
        for field, axes in layout["axes"].items():
            empty, (folder, _, short) = layout["empty"][field], field.rpartition("/")
            for axis, length in zip(axes, empty.shape[1:], strict=True):
                if axis not in home.dimensions:
                    home.dimensions[axis] = length
            flag = empty.dtype == bool
            variable = _group(home, folder).create_variable(
                short, ("replicate", *axes), dtype=np.int8 if flag else empty.dtype
            )
            if flag:
                variable.attrs["dtype"] = "bool"

    def _blocks(
        self, cell: int, name: str, fields: list[str], merged: int, replicates: int
    ) -> Iterator[tuple[int, Records | dict[str, Array]]]:
        if merged:
            with h5py.File(self.results, "r") as old:
                for start in range(0, merged, _ROWS_AT_ONCE):
                    rows = slice(start, min(start + _ROWS_AT_ONCE, merged))
                    yield start, {field: old[f"{name}/{field}"][rows] for field in fields}
        written, reached, waiting = merged, merged, []
        for start, stop, path in self._chunks(cell):
            if start <= reached < min(stop, replicates):
                waiting.append(_load(path)[reached - start : replicates - start])
                reached += len(waiting[-1])
                if reached - written >= _ROWS_AT_ONCE or reached == replicates:
                    yield written, np.concatenate(waiting)
                    written, waiting = reached, []

    def tidy(self) -> None:
        """Remove the chunks that results.h5 now holds, and the work folder if that is all."""
        merged = self.merged
        chunks = [chunk for cell in range(len(self.cells)) for chunk in self._chunks(cell)]
        for _, stop, path in chunks:
            if stop <= merged:
                path.unlink()
        if all(stop <= merged for _, stop, _ in chunks):
            shutil.rmtree(self.work)


def _load(path: Path) -> Records:
    try:
        return np.load(path, max_header_size=2**24)
    except (ValueError, EOFError):
        raise InputError("this chunk is damaged: delete it, and run again", path) from None


def _group(parent: h5netcdf.Group, path: str) -> h5netcdf.Group:
    for name in filter(None, path.split("/")):
        parent = parent.groups[name] if name in parent.groups else parent.create_group(name)
    return parent
