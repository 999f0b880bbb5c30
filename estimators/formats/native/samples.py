"""Samples of ages and lengths with their data, and the gears that every series uses."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from estimators.formats.native.merging import merged
from estimators.formats.native.series import USUAL, Entry, SeriesReader
from estimators.formats.native.tables import MOST_BINS, Rows
from estimators.formats.schema import SHARE, Place, read
from operating_models.arrays import Array
from operating_models.data import CompositionData, IndexData
from operating_models.errors import InputError, suggestion
from operating_models.fishing import Fleet
from operating_models.observation.bins import Ages, Bins, Lengths
from operating_models.observation.composition_errors import DirichletMultinomial, Multinomial
from operating_models.observation.compositions import Composition
from operating_models.observation.indices import Survey
from operating_models.selectivity.gear import Gear

# Rounding does not take a row of proportions below this.
_LEAST_SUM = 0.95


def read_compositions(
    reader: SeriesReader, users: Sequence[Fleet | Survey], indices: Mapping[str, IndexData]
) -> tuple[tuple[Composition, ...], dict[str, CompositionData]]:
    """A sample that bears the name of a fleet or a survey is by default taken from it."""
    ages, lengths = reader.tables["ages"], reader.tables["lengths"]
    found: dict[str, Any] = {name: {} for name in ages}
    found |= {f"{x}_lengths" if x in ages else x: {"from": x, "bins": "lengths"} for x in lengths}
    owners = {user.name: user for user in reversed(users)}
    defined = [gear.name for gear in reader.entries("gears", {})]
    samples, data = [], {}
    used: dict[str, set[str]] = {"ages": set(), "lengths": set()}
    for entry in reader.entries("compositions", found):
        origin = read(str, entry.own.get("from", entry.name), entry.place / "from")
        usual = "lengths" if origin in lengths and origin not in ages else "ages"
        bins = merged({"kind": usual}, entry.own.get("bins", {}))
        cls, _ = reader.parts.chosen(Bins, bins, entry.place / "bins")
        table = "lengths" if issubclass(cls, Lengths) else "ages"
        used[table].add(origin)
        entry.table = reader.under_defaults(entry.own | {"bins": bins}, table)
        owner = owners.get(entry.name) or owners.get(origin)
        if owner and (owner.gear or owner.name) != entry.name and entry.name not in defined:
            entry.table.setdefault("gear", owner.gear or owner.name)
        owner = owner or owners.get(str(entry.table.get("gear")))
        if isinstance(owner, Survey):
            entry.table.setdefault("sampled", "spawners" if owner.units == "spawners" else "stock")
            if entry.table["sampled"] == "stock":
                entry.table.setdefault("timing", float(np.median(indices[owner.name].timing)))
        sample, data[entry.name] = _composition(reader, entry, table, origin)
        samples.append(sample)
    for table, names in used.items():
        reader.note_left_out(table, "compositions", names)
    return tuple(samples), data


def _composition(
    reader: SeriesReader, entry: Entry, table: str, origin: str
) -> tuple[Composition, CompositionData]:
    parts, dims, bins = reader.parts, reader.parts.dims, entry.table["bins"]
    labels = reader.rows(table, origin, entry.place).labels if reader.observed else ()
    if table == "lengths":
        bins = ({"edges": list(labels)} if labels else {}) | bins
        if "mean_length" not in bins:
            in_catch = entry.table.get("sampled", "catch") == "catch"
            timing = read(float, entry.table.get("timing", 0), entry.place / "timing")
            time = 0.5 if in_catch else SHARE.check(timing, entry.place / "timing")
            bins["mean_length"] = parts.length(time, entry.place).clip(1e-6)
    elif labels:
        first, last = max(labels[0], dims.first_age), min(labels[-1], dims.last_age)
        narrower = {"first": first} if first > dims.first_age else {}
        bins = narrower | ({"last": last} if last < dims.last_age else {}) | bins
        if last < dims.last_age and "tails" not in bins:
            reader.notes.append(
                f"The ages of '{entry.name}' stop at {last:g}, so older fish are left out. "
                'If that age is a plus group, give it bins = { tails = "pool" }.'
            )
    built = parts.read(Bins, bins, entry.place / "bins")
    wanted = built.labels(dims)
    if not 2 <= len(wanted) <= MOST_BINS:
        (entry.place / "bins").fail(f"it should have 2 to {MOST_BINS} bins, not {len(wanted)}")
    rows = reader.sampled_rows(table, entry, len(wanted))
    size = reader.column(entry, rows, "n")
    others = {key: value for key, value in entry.table.items() if key != "bins"}
    sample = parts.record(Composition, others, entry.place, name=entry.name, bins=built)

    sums = rows.value.sum(axis=2)
    for member, row in np.argwhere((sums > 0) & (sums < _LEAST_SUM))[:1]:
        reader.notes.append(
            f"The {table} of '{entry.name}' sum to {sums[member, row]:.3g} in {rows.years[row]}, "
            "and are rescaled to 1. Check that no column is missing."
        )
    cells = _binned(rows, built, wanted, dims.last_age, entry) if labels else rows.value
    total = cells.sum(axis=2)
    # Proportions that were rounded can sum to a little over 1, and counts to a good deal more.
    size = np.where(np.isnan(size) & (total > 1.5), total, size)
    if isinstance(sample.error, Multinomial | DirichletMultinomial):
        for _, row in np.argwhere((total > 0) & np.isnan(size))[:1]:
            cause = f"'{entry.name}' needs a sample size n in {rows.years[row]}"
            if not reader.observed:
                entry.place.fail("it needs a sample size: give an n")
            raise InputError(f"{cause}, or an n in the model's [{entry.place}]", rows.path)
    size = np.where(np.isnan(size), np.where(total > 0, USUAL["n"], 0), size)
    scale = np.where(np.abs(total - 1) < 1e-12, 1, np.where(total > 0, total, np.nan))
    return sample, CompositionData(rows.years, cells / scale[..., None], size)


def _binned(rows: Rows, bins: Bins, wanted: Array, plus_group: int, entry: Entry) -> Array:
    """The table's columns, joined into the sample's bins."""
    labels = np.array(rows.labels)
    if np.array_equal(labels, wanted):
        return rows.value
    for label in wanted[~np.isin(wanted, labels)]:
        raise InputError(f"'{entry.name}' needs a column for {bins.kind[:-1]} {label:g}", rows.path)
    joins = np.eye(len(wanted))[np.searchsorted(wanted, labels, side="right").clip(1) - 1]
    if isinstance(bins, Ages) and bins.tails == "drop":
        # The model's plus group takes every older age, and is then kept or dropped as a whole.
        joins *= ((labels >= wanted[0]) & (labels.clip(max=plus_group) <= wanted[-1]))[:, None]
    return rows.value @ joins


def with_gears(
    reader: SeriesReader,
    fleets: Sequence[Fleet],
    surveys: Sequence[Survey],
    samples: Sequence[Composition],
) -> tuple[tuple[Gear, ...], tuple[Survey, ...]]:
    """The gears, and the surveys with theirs settled. A gear of a series' own name is implied."""
    place, entries = reader.place, {x.name: x for x in reader.entries("gears", {})}
    fished = list(dict.fromkeys(fleet.gear or fleet.name for fleet in fleets))
    sampled = [x.gear or x.name for x in samples if x.gears()]
    settled = []
    for survey in surveys:
        if survey.gears() and not survey.gear and survey.name not in (*entries, *fished, *sampled):
            if len(fished) > 1:
                (place / "surveys" / survey.name).fail(
                    "nothing gives its selectivity. Set its gear to one of "
                    f"{', '.join(fished)}, or describe one as [gears.{survey.name}]"
                )
            survey = dataclasses.replace(survey, gear=fished[0])
        settled.append(survey)
    implied = [x.name for x in fleets if not x.gear]
    implied += [x.name for x in (*settled, *samples) if x.gears() and not x.gear]
    implied += [x.name for x in settled if x.name in sampled]
    names = list(dict.fromkeys([*implied, *entries] if set(implied) - set(entries) else entries))
    wanted = [("fleets", x.name, x.gear) for x in fleets if x.gear]
    wanted += [("surveys", x.name, gear) for x in settled for gear in x.gears()]
    wanted += [("compositions", x.name, gear) for x in samples for gear in x.gears()]
    for group, user, gear in wanted:
        if gear not in names:
            (place / group / user / "gear").fail(
                f"there is no gear '{gear}'. {suggestion(gear, names)}"
            )
    gears = []
    for name in names:
        groups = ("gears",) if name in fished else ("gears", "survey_gears")
        own = entries[name].own if name in entries else {}
        table = {"selectivity": "logistic"} | reader.under_defaults(own, *groups)
        gears.append(_gear(reader, name, table, place / "gears" / name))
        if name not in fished and name not in (gear for _, _, gear in wanted):
            hint = suggestion(name, [*fished, *(user for _, user, _ in wanted)])
            reader.notes.append(f"No fleet, survey or sample uses the gear '{name}'. {hint}")
    return tuple(gears), tuple(settled)


def _gear(reader: SeriesReader, name: str, table: dict[str, Any], place: Place) -> Gear:
    curve = table["selectivity"]
    if isinstance(curve, Mapping) and not all(str(key).isdigit() for key in curve):
        table = table | {"selectivity": {"kind": "logistic", **curve}}
    return reader.parts.record(Gear, table, place, name=name)
