"""Whether parts that are each sound also make sense together."""

import math

import numpy as np

from estimators.assessment import Assessment
from estimators.formats.schema import NOT_NEGATIVE, POSITIVE, SHARE, Place, Within
from estimators.parameters import Parameter
from operating_models.arrays import Values
from operating_models.biology import MaturityAtAge
from operating_models.changes import Change
from operating_models.errors import suggestion
from operating_models.initial import FreeStart
from operating_models.observation.bins import Ages
from operating_models.parts import Declared
from operating_models.selectivity.gear import Blocks
from operating_models.stock import Stock
from operating_models.stock_recruit import BevertonHolt

# Past these a value gives no finite objective, whether it is fixed or estimated.
_DOMAINS = {
    "log_m": Within(-50, 5),
    "rho": Within(0, 1 - 1e-12, strict=True),
    "initial_f": Within(0, 20),
    "recruitment_autocorrelation": Within(-0.9999, 0.9999),
}


def check_assessment(model: Assessment, penalty_places: list[Place], place: Place) -> None:
    stock = model.stock
    _check_stock(stock, model.values, place)
    surveys, seen = [survey.name for survey in stock.surveys], set()
    for penalty, where in zip(model.penalties, penalty_places, strict=True):
        survey = getattr(penalty, "survey", None)
        if survey is not None and survey not in surveys:
            (where / "survey").fail(f"there is no survey '{survey}'. {suggestion(survey, surveys)}")
        if penalty.name in seen:
            where.fail(f"another penalty already adds the term '{penalty.name}'")
        seen.add(penalty.name)


def _check_stock(stock: Stock, values: Values, place: Place) -> None:
    if isinstance(stock.biology.maturity, MaturityAtAge):
        SHARE.check(stock.biology.maturity.proportion, place / "biology" / "maturity")
    for name in (name for name in values if name.startswith("maturity.") and name.endswith(".a50")):
        if values[name] >= values[name.replace("a50", "a95")]:
            (place / "biology" / "maturity").fail("its a95 should be above its a50")
    if isinstance(stock.initial, FreeStart) and stock.initial.level not in values:
        (place / "initial" / "level").fail(f"this recruitment has no {stock.initial.level}")
    for survey in stock.surveys:
        if survey.error == "partition" and stock.recruitment.spread != "partition":
            cause = 'it needs spread = "partition" in [recruitment] too'
            (place / "surveys" / survey.name / "error").fail(cause)
    for sample in stock.compositions:
        matrix = sample.bins.ageing_matrix if isinstance(sample.bins, Ages) else None
        if matrix is not None and not np.allclose(matrix.sum(axis=1), 1, atol=0.01):
            where = place / "compositions" / sample.name / "bins" / "ageing_matrix"
            where.fail("each row, which is one true age, should sum to 1")


def check_part(part: object, place: Place) -> None:
    if isinstance(part, Blocks) and not 0 < len(part.curves) == len(part.last_years):
        counts = f"{len(part.curves)} curves and {len(part.last_years)} last_years"
        place.fail(f"it has {counts}, and needs one of each for every block")
    if isinstance(part, Change) and part.last_year < part.first_year:
        place.fail("its last_year is before its first_year")
    if getattr(part, "kind", "") == "blocks":
        least = 2 if getattr(part, "spline", False) else 1
        if len(getattr(part, "last_years", "..")) < least:
            (place / "last_years").fail(f"it needs at least {least}")


def check_parameter(parameter: Parameter, default: Declared, stock: Stock, place: Place) -> None:
    name, short = parameter.name, parameter.name.rpartition(".")[2]
    if fault := parameter.fault():
        place.fail(fault if name in str(place) else f"{name}: {fault}")
    if name == "steepness":
        flat = isinstance(stock.recruitment.curve, BevertonHolt)
        domain = Within(0.2, 1.0 if flat else math.inf, strict=True)
    elif name in _DOMAINS:
        domain = _DOMAINS[name]
    elif short.startswith("log_") or default.lower < 0:
        domain = Within(-100, 100) if short.startswith("log_") else Within(-1e6, 1e6)
    else:
        domain = POSITIVE if default.lower > 0 or name == "sigma_r" else NOT_NEGATIVE
    for value in parameter.value[domain.outside(parameter.value)].flat:
        place.fail(f"{name} must be {domain}, not {value:g}")
