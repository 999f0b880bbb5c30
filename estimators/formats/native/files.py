"""Reading and writing the files of a native model."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from estimators.formats.native.building import FORMAT, KEYS, build
from estimators.formats.native.checks import check_fittable
from estimators.formats.native.table_writing import table_files, tables_of
from estimators.formats.native.tables import (
    NAME_COLUMNS,
    TableOptions,
    read_tables,
)
from estimators.formats.native.writing import document_of
from estimators.formats.schema import Within, check_keys, read
from estimators.formats.source import Source
from estimators.formats.text import find
from estimators.formats.toml_text import read_toml, toml_text
from estimators.model import Model
from operating_models.data import Data
from operating_models.errors import InputError

MODEL_FILE = "model.toml"


def read_native(path: Path, data: Path | None = None) -> Source:
    """A model.toml, with the tables in the folder `data`, or else in its own."""
    document, place = read_toml(path)
    version = read(Annotated[int, Within(1)], document.get("format", FORMAT), place / "format")
    if version > FORMAT:
        (place / "format").fail(f"format {version} is from a newer shoal: upgrade to read it")
    check_keys(document, KEYS, place)
    if data is not None and not data.is_dir():
        raise InputError("there is no such folder of tables", data)
    folder, options = (
        data or path.parent,
        read(TableOptions, document.get("tables", {}), place / "tables"),
    )
    paths = {}
    for table in NAME_COLUMNS:
        name = getattr(options, table)
        if found := find(folder, name):
            paths[table] = found
        elif table in document.get("tables", {}):
            (place / "tables" / table).fail(f"there is no file '{name}' in {folder}")
    fleets = document.get("fleets")
    histories = [
        isinstance(fleet, Mapping) and bool({"f", "catch"} & fleet.keys())
        for fleet in (fleets.values() if isinstance(fleets, Mapping) else ())
    ]
    observed = read(bool, document.get("observed", "catch" in paths), place / "observed")
    observed = observed or data is not None
    if "catch" not in paths and (observed or not any(histories)):
        hint = "Name the folder of tables with --data, or give each fleet an f or a catch"
        place.fail(f"there is no {options.catch} in {folder.absolute()}. {hint}")
    if not observed:
        paths = (
            {} if histories and all(histories) else {k: x for k, x in paths.items() if k == "catch"}
        )
    tables = read_tables(paths, options, _names(document))
    if not observed and tables.replicates is not None:
        raise InputError(
            "a stock with no data has one catch history: take out 'replicate'", paths["catch"]
        )
    if "catch" in paths and not tables["catch"]:
        raise InputError("it has a header but no rows", paths["catch"])
    source = build(document, place, tables, observed, (folder, path.parent))
    if observed:
        check_fittable(source.model, place)
    return source


def _names(document: Mapping[str, Any]) -> list[str]:
    """Every name that the file gives a series, for the tables to match in any letter case."""
    names: list[Any] = []
    for group in ("fleets", "surveys", "compositions", "gears", "parameters"):
        entries = document.get(group)
        for name, entry in entries.items() if isinstance(entries, Mapping) else ():
            origin = entry.get("from", name) if isinstance(entry, Mapping) else name
            origin = name.partition(".")[0] if group == "parameters" else origin
            names += origin if isinstance(origin, list) else [origin]
    return [name for name in names if isinstance(name, str)]


def model_files(model: Model, source: Source | None = None) -> dict[str, str]:
    """The text of model.toml and of each table, by file name. They read back as the same model.

    `source` adds what a model does not hold: its replicates, its process, and that it has no data.
    """
    source = dataclasses.replace(source, model=model) if source else Source(model)
    files = {MODEL_FILE: toml_text(document_of(source))}
    if not source.observed:
        return files
    data = model.data if source.batch is None else source.batch
    return files | data_files(model, data, source.replicates)


def data_files(model: Model, data: Data, replicates: Sequence[int] | None = None) -> dict[str, str]:
    """The tables of one data set, or of a batch under the labels `replicates` (from 1 by default).

    Their `cv` is a log-scale SD.
    """
    return table_files(tables_of(model, data, replicates))
