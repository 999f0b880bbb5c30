"""Lowestoft tables of numbers at age, as totals and age compositions."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators.formats.lowestoft_files import SurveyTable
from estimators.formats.starts import compact, spans
from operating_models.arrays import YearAge
from operating_models.data import CompositionData, IndexData
from operating_models.dimensions import Dimensions
from operating_models.observation.bins import Ages
from operating_models.observation.composition_errors import MultivariateLogistic
from operating_models.observation.compositions import Composition
from operating_models.observation.indices import Survey
from operating_models.selectivity.flexible import FixedAtAge
from operating_models.selectivity.free_ages import FreeAges
from operating_models.selectivity.gear import Gear
from operating_models.selectivity.logistic import FLOOR

Sample = tuple[Composition, CompositionData]

LEAST_INDEX_SD = 0.2
POOL_BELOW = 0.001
# A sample's SD is estimated, and a few years of it could be fitted exactly.
LEAST_YEARS = 5
# The logistic likelihood has no use for a sample size. This one serves if another is chosen.
NOMINAL_SIZE = 100.0
# A weak pull on a survey's log selectivity, for ages of which it has seen almost none.
SELECTIVITY_PRECISION = 0.04


@dataclass(frozen=True)
class SurveyParts:
    survey: Survey
    index: IndexData
    gears: list[Gear]
    samples: list[Sample]
    settings: dict[str, dict[str, Any]]


def age_samples(
    name: str, numbers: YearAge, dims: Dimensions, timing: float | None, notes: list[str]
) -> list[Sample]:
    """One sample for each range of ages that was seen in enough years. With no `timing` they are
    of the catch."""
    groups = defaultdict(list)
    for row, cells in enumerate(numbers):
        known = np.flatnonzero(~np.isnan(cells))
        run = max(np.split(known, np.flatnonzero(np.diff(known) > 1) + 1), key=len)
        if len(run) > 1 and cells[run].sum() > 0:
            groups[int(run[0]), int(run[-1])].append(row)
    samples: list[Sample] = []
    for (first, last), rows in sorted(groups.items(), key=lambda group: -len(group[1])):
        if len(rows) < LEAST_YEARS:
            years = spans(dims.years[rows])
            notes.append(f"Proportions at age of {name} are not fitted in {years}: too few years.")
            continue
        bins = Ages(dims.first_age + first, dims.first_age + last)
        sample = Composition(
            f"{name}_ages{bins.first}to{bins.last}" if samples else name,
            name,
            sampled="catch" if timing is None else "stock",
            timing=timing or 0.0,
            bins=bins,
            error=MultivariateLogistic(POOL_BELOW),
        )
        cells = numbers[rows, first : last + 1]
        proportions, size = (
            cells / cells.sum(axis=1, keepdims=True),
            np.full(len(rows), NOMINAL_SIZE),
        )
        samples.append((sample, CompositionData(dims.years[rows], proportions, size)))
    return samples


def survey_parts(
    name: str, table: SurveyTable, dims: Dimensions, stock: YearAge, notes: list[str]
) -> SurveyParts | None:
    """`stock` is a rough guess of the numbers at age, from which selectivity starts."""
    if outside := [year for year in table.years if year not in dims.years]:
        notes.append(f"{name} is left out in {spans(outside)}, outside the years of catch.")
    numbers = _on_model_axes(name, table, dims, notes)
    total = np.nansum(numbers, axis=1)
    if (seen := total > 0).sum() < 3:
        notes.append(f"{name} is left out: it has fewer than 3 years of values.")
        return None
    index = IndexData(dims.years[seen], total[seen], LEAST_INDEX_SD, 1.0, table.timing)
    if table.ages[0] < 0:
        notes.append(f"{name} has no ages, and is taken as an index of spawning biomass.")
        return SurveyParts(Survey(name, units="spawners", error="additional"), index, [], [], {})

    counted = ~np.isnan(numbers)
    ages = counted[seen].any(axis=0)
    survey = Survey(name, units="numbers", error="additional")
    if (counted[seen] != ages).any():
        # Each year's total is compared with the same ages in the stock.
        mask = compact(np.where(seen[:, None], counted, ages) * 1.0)
        survey = Survey(name, units="biomass", weight=mask, error="additional")
    samples = age_samples(name, numbers, dims, table.timing, notes)
    if ages.sum() == 1:
        return SurveyParts(survey, index, [Gear(name, FixedAtAge(ages * 1.0))], [], {})

    mean = np.nansum(numbers[seen], axis=0) / np.maximum(counted[seen].sum(axis=0), 1)
    relative = mean / stock
    anchor = int(np.argmax(mean))
    logs = np.log(np.where(ages, (relative / relative[anchor]).clip(1e-3, 1e3), FLOOR))
    free = ages & (np.arange(dims.n_ages) != anchor) & bool(samples)
    fixed = tuple(dims.ages[~free].astype(int).tolist())
    gear = Gear(name, FreeAges(fixed, logs, SELECTIVITY_PRECISION * free))
    settings = {f"{name}.log_selectivity": {"value": logs}}
    return SurveyParts(survey, index, [gear], samples, settings)


def _on_model_axes(name: str, table: SurveyTable, dims: Dimensions, notes: list[str]) -> YearAge:
    """Ages past the plus group join it. A biomass index is put in the first column."""
    inside = np.isin(table.years, dims.years)
    rows, cells = dims.rows(table.years)[inside], table.cells.values[inside]
    ages = np.array([dims.first_age] if table.ages[0] < 0 else table.ages)
    if ages[0] < dims.first_age:
        young = spans(ages[ages < dims.first_age])
        notes.append(f"{name} is left out at age {young}, below the first age of the catch.")
    numbers = np.full((dims.n_years, dims.n_ages), np.nan)
    for age in np.intersect1d(ages.clip(max=dims.last_age), dims.ages).astype(int):
        part = cells[:, ages.clip(max=dims.last_age) == age]
        numbers[rows, age - dims.first_age] = part[:, 0] + np.nansum(part[:, 1:], axis=1)
    return numbers
