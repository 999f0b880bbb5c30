"""A folder of Lowestoft files, as a model. The files hold no settings, so these are chosen here."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from estimators.assessment import Assessment
from estimators.formats.admb import Numbers
from estimators.formats.lowestoft_files import Table, candidates, locate, read_surveys, read_table
from estimators.formats.lowestoft_series import (
    LEAST_INDEX_SD,
    POOL_BELOW,
    age_samples,
    survey_parts,
)
from estimators.formats.starts import START_F, compact, plain_names, spans, steady_numbers
from estimators.penalties import DeviationPenalty, MeanFPenalty
from estimators.priors import Beta, Lognormal, Normal
from operating_models.arrays import YearAge
from operating_models.biology import Biology, MaturityAtAge
from operating_models.data import CatchData, Data
from operating_models.dimensions import Dimensions
from operating_models.errors import InputError
from operating_models.fishing import Fleet
from operating_models.initial import FreeStart
from operating_models.mortality import Mortality
from operating_models.recruitment import FreeRecruitment
from operating_models.selectivity.flexible import Coefficients
from operating_models.selectivity.gear import Blocks, Gear
from operating_models.stock import Stock
from operating_models.stock_recruit import BevertonHolt

FLEET = "fishery"
CONTENTS = {
    "cn": "catch numbers",
    "cw": "catch weight",
    "sw": "stock weight",
    "nm": "natural mortality",
    "mo": "the proportion mature",
    "pf": "the proportion of F before spawning",
    "pm": "the proportion of M before spawning",
    "survey": "survey indices",
}
BLOCK_YEARS = 8
CATCH_SD = 0.1
DEVIATION_SD = 2.0
# For each year and age: the SDs of a bend in log selectivity, and of a fall in it.
BEND_SD = 2.0
FALL_SD = 1.0


def is_lowestoft(folder: Path) -> bool:
    """Whether the folder has a file of catch numbers, or several of the others."""
    kinds = [kind for kind in CONTENTS if candidates(folder, kind)]
    return "cn" in kinds or len(kinds) > 2


def read_lowestoft(folder: Path) -> tuple[Assessment, list[str]]:
    """The model, and notes on the settings that were chosen and the data that were left out."""
    notes: list[str] = []
    paths = _paths(folder)
    tables = {
        kind: read_table(path, CONTENTS[kind], notes)
        for kind, path in paths.items()
        if kind != "survey"
    }
    dims, numbers = _catch_numbers(tables.pop("cn"), notes)
    rates = {kind: _aligned(table, dims, notes) for kind, table in tables.items()}
    m = rates["nm"].require(rates["nm"].values >= 1e-6, "above 0")
    catch_weight = rates["cw"].values
    catch = np.nansum(numbers * catch_weight, axis=1)
    if (weightless := (catch == 0) & (numbers > 0).any(axis=1)).any():
        rates["cw"][weightless].fail(f"catch weight is 0 in {spans(dims.years[weightless])}")
    biology = _biology(rates, notes)
    steady = steady_numbers(catch[catch > 0].mean(), m.mean(axis=0), catch_weight.mean(axis=0))

    given = list(read_surveys(paths["survey"], notes))
    fallbacks = [FLEET, *(f"survey{i + 1}" for i in range(len(given)))]
    names = plain_names([FLEET, *(table.name for table in given)], fallbacks)[1:]
    found = (survey_parts(*x, dims, steady, notes) for x in zip(names, given, strict=True))
    surveys = [parts for parts in found if parts]
    if not surveys:
        raise InputError("no survey has 3 years of values in the years of catch", paths["survey"])
    samples = age_samples(FLEET, numbers, dims, None, notes)
    if not samples:
        raise InputError("too few years have catch numbers for a range of ages", paths["cn"])
    gear, last_years, settings = _fishery(dims, [y for _, x in samples for y in x.years])
    samples += [sample for parts in surveys for sample in parts.samples]

    stock = Stock(
        dims=dims,
        biology=biology,
        recruitment=FreeRecruitment(BevertonHolt()),
        initial=FreeStart(mortality="first_year"),
        gears=(gear, *(gear for parts in surveys for gear in parts.gears)),
        fleets=(Fleet(FLEET, weight=compact(catch_weight)),),
        mortality=Mortality(compact(m)),
        surveys=tuple(parts.survey for parts in surveys),
        compositions=tuple(sample for sample, _ in samples),
    )
    data = Data(
        CatchData(catch[:, None], np.full((dims.n_years, 1), CATCH_SD)),
        {parts.survey.name: parts.index for parts in surveys},
        {sample.name: series for sample, series in samples},
    )
    settings |= _leading(math.log(steady[0]))
    for parts in surveys:
        settings |= parts.settings
    penalties = (
        MeanFPenalty(2.0, math.log(START_F), early_sd=0.05),
        DeviationPenalty(DEVIATION_SD, "recruitment", early_sd=0.5),
        DeviationPenalty(DEVIATION_SD, "initial", early_sd=0.5),
    )
    model = Assessment.build(stock, data, settings, penalties=penalties)
    if candidates(folder, "lf"):
        notes.append("Landings and discards are fitted as one catch: lf, lw and dw are not used.")
    return model, notes + _choices(last_years)


def _paths(folder: Path) -> dict[str, Path]:
    first = locate(folder, "cn")
    prefix = candidates(folder, "cn")[first] if first else None
    paths = {}
    for kind, what in CONTENTS.items():
        if path := locate(folder, kind, prefix):
            paths[kind] = path
        elif kind not in ("pf", "pm"):
            raise InputError(f"the folder has no {kind}.dat, the file of {what}", folder)
    return paths


def _catch_numbers(table: Table, notes: list[str]) -> tuple[Dimensions, YearAge]:
    """The model runs from the first year that has a catch to the last."""
    fished = np.flatnonzero((table.cells.values > 0).any(axis=1))
    if len(fished) < 3 or len(table.ages) < 3:
        table.cells.fail("the catch needs at least 3 years and 3 ages")
    if table.ages[0] >= len(fished):
        table.cells.fail("the first age is more than the number of years with catch")
    years, numbers = (x[fished[0] : fished[-1] + 1] for x in (table.years, table.cells.values))
    dims = Dimensions(years[0], years[-1], table.ages[0], table.ages[-1])
    if years != table.years:
        notes.append(f"The model covers {years[0]}-{years[-1]}: the other years have no catch.")
    missing = np.isnan(numbers)
    if (absent := missing.all(axis=1)).any():
        notes.append(
            f"Catch is missing in {spans(dims.years[absent])}, and is taken as 0. If the stock "
            "was fished then, put in estimates."
        )
    if (partial := missing.any(axis=1) & ~absent).any():
        notes.append(
            f"Catch in {spans(dims.years[partial])} is the sum of the ages that are given."
        )
    return dims, numbers


def _aligned(table: Table, dims: Dimensions, notes: list[str]) -> Numbers:
    """The table in the model's years and ages. A gap takes its age's value in the nearest year."""
    cells = table.cells
    if table.ages[0] > dims.first_age or table.ages[-1] < dims.last_age:
        cells.fail(
            f"it has ages {table.ages[0]}-{table.ages[-1]}, and the catch has "
            f"{dims.first_age}-{dims.last_age}"
        )
    if table.years[0] > dims.last_year or table.years[-1] < dims.first_year:
        cells.fail(f"it has none of the years of catch, {dims.first_year}-{dims.last_year}")
    columns = dims.ages.astype(int) - table.ages[0]
    known = ~np.isnan(cells.values[:, columns])
    if not known.any(axis=0).all():
        cells.fail(
            f"{cells.what} is missing in every year at age {dims.ages[~known.any(axis=0)][0]:g}"
        )
    apart = np.abs(dims.years[:, None] - np.array(table.years))
    rows = np.column_stack([np.flatnonzero(x)[apart[:, x].argmin(axis=1)] for x in known.T])
    if (filled := (table.years[0] + rows != dims.years[:, None]).any(axis=1)).any():
        notes.append(
            f"{cells.path.name} has gaps in {spans(dims.years[filled])}, which are filled from the "
            "nearest year."
        )
    return cells[rows, columns]


def _biology(rates: dict[str, Numbers], notes: list[str]) -> Biology:
    weight, maturity = rates["sw"].values, rates["mo"].between(0, 1)
    if (barren := ~(weight * maturity)[:, 1:].any(axis=1)).any():
        rates["mo"][barren].fail("no fish past the first age is both mature and of some weight")
    both = (weight > 0) & (rates["cw"].values > 0)
    if both.any() and not 0.03 < (ratio := np.median(rates["cw"].values[both] / weight[both])) < 30:
        notes.append(f"Catch weights are {ratio:.3g} times stock weights: check their units.")
    notes += [
        f"There is no {x}.dat, so {CONTENTS[x]} is 0." for x in ("pf", "pm") if x not in rates
    ]
    before_f, before_m = (
        rates[x].between(0, 1) if x in rates else np.zeros(weight.shape) for x in ("pf", "pm")
    )
    time = round(float(np.average(before_f, weights=maturity)), 10)
    if np.ptp(before_f[maturity > 0]) > 0:
        notes.append(f"The proportion of F before spawning varies; its mean, {time:.3g}, is used.")
    # The model has one spawning time. M is known, so the rest of its toll goes into fecundity.
    survival = np.exp(-rates["nm"].values.clip(max=50) * (before_m - time))
    fecundity = None if np.allclose(survival, 1) else compact(weight * survival)
    return Biology(compact(weight), MaturityAtAge(compact(maturity)), fecundity, spawn_time=time)


def _fishery(
    dims: Dimensions, sampled: list[int]
) -> tuple[Gear, tuple[int, ...], dict[str, dict[str, Any]]]:
    """Blocks of selectivity that share the years with ages evenly."""
    groups = np.array_split(sorted(sampled), max(round(len(sampled) / BLOCK_YEARS), 1))
    last_years = (*(int(group[-1]) for group in groups[:-1]), dims.last_year)
    # Each block's penalties are counted for every year of the model.
    curve = Coefficients(
        curvature=dims.n_ages / (2 * BEND_SD**2 * len(groups)),
        dome=1 / (2 * FALL_SD**2 * len(groups)),
    )
    gear = Gear(FLEET, Blocks((curve,) * len(groups), last_years), "mean")
    rising = np.log(np.minimum(np.arange(1, dims.n_ages) / (dims.n_ages / 3), 1))
    settings = {name: {"value": rising - rising.mean()} for name in gear.parameters(dims)}
    return gear, last_years, settings | {f"{FLEET}.log_f": {"value": math.log(START_F)}}


def _leading(log_recruits: float) -> dict[str, dict[str, Any]]:
    level = {"value": log_recruits, "lower": log_recruits - 10, "upper": log_recruits + 10}
    return {
        "log_rbar": level,
        "log_rinit": level,
        "log_r0": level | {"prior": Normal(log_recruits, 2.0)},
        "steepness": {"value": 0.75, "prior": Beta(4.0, 2.0), "phase": 3},
        "sigma_r": {
            "value": 0.6,
            "lower": 0.2,
            "upper": 3.0,
            "prior": Lognormal(math.log(0.6), 0.3),
            "phase": 3,
        },
    }


def _choices(last_years: tuple[int, ...]) -> list[str]:
    return [
        "Lowestoft files hold no model settings. Those that follow were chosen; shoal convert "
        "writes them into a model.toml that you can edit.",
        f"Catch is numbers times catch weight, with a log SD of {CATCH_SD}. Natural mortality, "
        "weights and maturity are fixed as given.",
        "Fishery selectivity is estimated by age, with weak penalties on bends and domes, in "
        f"blocks that end in {', '.join(map(str, last_years))}.",
        f"Each survey is fitted as its total, with an estimated log SD of at least {LEAST_INDEX_SD}"
        ", and as proportions at age, with selectivity by age that is the same in all years.",
        "Proportions at age are multivariate logistic with an estimated SD; those of "
        f"{POOL_BELOW} or less join the next age.",
        "Recruits and first-year numbers are estimated. The Beverton-Holt curve has a Beta(4, 2) "
        "prior on steepness, and sigma_r a lognormal prior about 0.6.",
    ]
