"""Changing a loaded model by a fragment of model.toml."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from estimators.formats.native.building import AGE_KEYS, KEYS, MODEL_KEYS, STOCK_KEYS, build
from estimators.formats.native.merging import merged
from estimators.formats.native.tables import Tables, tables_of
from estimators.formats.native.writing import document_of
from estimators.formats.schema import Place, check_keys, read
from estimators.formats.source import Source

# What a preset decides, as against what describes the stock and how it was sampled.
_OF_THE_PROGRAM = {
    "gears": ("selectivity", "scale"),
    "surveys": ("error", "catchability"),
    "compositions": ("error",),
}


def changed(source: Source, changes: Mapping[str, Any], place: Place | None = None) -> Source:
    """The source with `changes` laid over it, as if they had been written into its model.toml.

    Parts are addressed by name, and `false` removes one. A `preset` puts that program's choices
    in place of the model's. `place` is where the changes stand in their file, for messages.
    """
    place = place or Place()
    changes = read(dict, changes, place)
    check_keys(changes, [key for key in KEYS if key not in ("format", "tables")], place)
    observed = read(bool, changes.get("observed", source.observed), place / "observed")
    if observed and not source.observed:
        (place / "observed").fail("the stock has no data")
    model = source.model
    document = document_of(dataclasses.replace(source, observed=observed))
    inherited = document.pop("parameters")
    for p in model.parameters:
        if (
            p.axis == "year"
            and p.value.ndim == 1
            and isinstance(inherited[p.name].get("value"), list)
        ):
            inherited[p.name]["value"] = dict(enumerate(p.value.tolist(), start=p.first))
    if changes.get("preset"):
        inherited = _without_program(document, inherited)
    if changes.get("production") or changes.get("preset") == "production":
        document = {key: value for key, value in document.items() if key not in AGE_KEYS}
        for entry in (*document["fleets"].values(), *(document["surveys"] or {}).values()):
            entry.pop("weight", None)
            entry.update({"error": "stated"} if entry.get("error") == "partition" else {})
    before = _used_gears(document)
    document = merged(document, changes)
    _tidy(document, changes, before)
    data = model.data if source.batch is None else source.batch
    tables = tables_of(model, data, source.replicates) if observed else Tables({})
    folders = [Path(place.path).parent if place.path else Path()]
    new = build(document, place, tables, observed, folders, inherited)
    return dataclasses.replace(new, notes=tuple(dict.fromkeys((*source.notes, *new.notes))))


def _without_program(document: dict[str, Any], parameters: dict[str, Any]) -> dict[str, Any]:
    """Take out what a preset decides, and return the parameters that stay: mostly just values."""
    for key in (*STOCK_KEYS, *MODEL_KEYS, "penalties", "production"):
        if key not in ("biology", "mortality"):
            document.pop(key, None)
    document.get("biology", {}).pop("spawners", None)
    for group, keys in _OF_THE_PROGRAM.items():
        sampled = _used_gears({"compositions": document.get("compositions")})
        for name, entry in (document.get(group) or {}).items():
            # A selectivity that no sample bears on is an assumption about the stock, and stays.
            for key in keys if group != "gears" or name in sampled else ():
                entry.pop(key, None)
    kept = (
        "log_m",
        "maturity.",
        *(f"{name}." for name in document.get("gears", {}) if name not in sampled),
    )
    return {
        name: entry if name.startswith(kept) else {"value": entry["value"]}
        for name, entry in parameters.items()
        if name.startswith(kept) or isinstance(entry.get("value"), float)
    }


def _entries(document: Mapping[str, Any], group: str) -> dict[str, Any]:
    entries = document.get(group)
    pairs = entries.items() if isinstance(entries, Mapping) else ()
    return {name: entry for name, entry in pairs if isinstance(entry, Mapping)}


def _used_gears(document: Mapping[str, Any]) -> set[str]:
    used = set()
    for group in ("fleets", "surveys", "compositions"):
        for name, entry in _entries(document, group).items():
            others = entry.get("other_gears")
            pairs = (
                [x for x in others if isinstance(x, list) and x] if isinstance(others, list) else []
            )
            used |= {str(entry.get("gear") or name), *(str(pair[-1]) for pair in pairs)}
    return used


def _tidy(document: dict[str, Any], changes: Mapping[str, Any], used_before: set[str]) -> None:
    """Drop the gears and penalties that served only what the changes removed."""
    for name in used_before - _used_gears(document) - _entries(changes, "gears").keys():
        if name in _entries(document, "gears"):
            del document["gears"][name]
    for label, penalty in _entries(document, "penalties").items():
        is_orphan = "survey" in penalty and str(penalty["survey"]) not in _entries(
            document, "surveys"
        )
        if is_orphan and label not in _entries(changes, "penalties"):
            del document["penalties"][label]
