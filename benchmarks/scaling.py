"""How time and memory grow: with replicates, cores and a Dask cluster, and with the model's size.

python benchmarks/scaling.py [runs] [single] [size] [gradient] [device]
"""

import math
import sys
import tempfile
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from machine import CORES, STOCKS, arguments_of, hardware, keep_to, print_table, shoal

from estimators.formats.load import read_source
from estimators.surface import Surface
from experiments.devices import cache_folder
from operating_models.programs import in_turn, program

LIFE_HISTORY = """
first_year = 1
last_year = {years}
first_age = 1
last_age = {ages}
biology.growth = {{ linf = 100, k = {k}, t0 = -0.5 }}
biology.weight = {{ a = 1e-5, b = 3 }}
biology.maturity = {{ l50 = 55, l95 = 70 }}
mortality.m = {m}
recruitment = {{ curve = "beverton_holt", r0 = 8000, steepness = 0.7, sigma_r = 0.5 }}
gears.trawl.selectivity = {{ kind = "logistic", a50 = {a50}, width = {width} }}
gears.survey.selectivity = {{ kind = "logistic", a50 = {a50}, width = {width} }}
fleets.trawl = {{ f = {{ 1 = {low}, {years} = {high} }}, cv = 0.05 }}
surveys.survey = {{ cv = 0.2 }}
compositions.trawl.n = {n}
compositions.survey.n = {n}
"""


def figures(words: list[str], cache: Any) -> dict[str, Any]:
    run = shoal([*words, "--no-report"], cache)
    seconds, count = run.summary["seconds"], run.summary["replicates"]
    return {
        "Whole command, s": run.seconds,
        "Fits a second": count / (seconds["fit"] + seconds["simulate"]),
        "Peak memory, MB": run.peak_mb,
        "Converged": f"{run.summary['converged']} of {count}",
    }


def runs() -> None:
    hake, cache = ["simtest", *arguments_of("logistic")], cache_folder()
    shoal([*hake, "--replicates=32", "--no-report"], cache)
    columns = {}
    for name, cores, words in [
        ("10,000, one core", 1, ["--replicates=10000"]),
        ("10,000", len(CORES), ["--replicates=10000"]),
        ("40,000", len(CORES), ["--replicates=40000", "--workers=2"]),
        ("40,000 on Dask", len(CORES), ["--replicates=40000", "--backend=dask", "--workers=2"]),
        ("10,000, no SE", len(CORES), ["--replicates=10000", "--no-se", "--workers=2"]),
        ("100,000, no SE", len(CORES), ["--replicates=100000", "--no-se", "--workers=2"]),
    ]:
        keep_to(cores)
        columns[name] = figures([*hake, *words], cache)
    print_table(columns)


def single() -> None:
    columns = {}
    for stock in ("logistic", "bicubic"):
        with tempfile.TemporaryDirectory() as cache:
            fit = ["fit", *arguments_of(stock)]
            columns[stock] = {
                "Empty cache, s": shoal(fit, cache).seconds,
                "Second run, s": shoal(fit, cache).seconds,
                "Second run with --no-report, s": shoal([*fit, "--no-report"], cache).seconds,
            }
    print_table(columns)


def size() -> None:
    """Ten times the years is also about ten times the parameters."""
    columns = {}
    for years, ages, count in ((30, 10, 1024), (30, 100, 128), (300, 10, 64)):
        slow = ages / 10
        settings = {"k": 0.2 / slow, "m": 0.25 / slow, "low": 0.05 / slow, "high": 0.3 / slow}
        settings |= {"a50": 3 * slow, "width": 0.6 * slow, "n": round(100 * slow)}
        with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
            file.write(LIFE_HISTORY.format(years=years, ages=ages, **settings))
            file.flush()
            count_of = sum(int(p.estimated.sum()) for p in read_source(file.name).model.parameters)
            words = ["simtest", file.name, f"--replicates={count}"]
            column = {"Parameters": count_of} | figures(words, cache_folder())
        columns[f"{years} years, {ages} ages"] = column
    print_table(columns, ["Parameters", "Fits a second", "Peak memory, MB", "Converged"])


def gradient() -> None:
    """The hake's gradient beside the exponentials and logarithms that it cannot do without."""
    model = read_source(**STOCKS["logistic"]).model
    dims, data, count = model.dims, model.data, 2000
    exponentials = (dims.n_years + sum(len(x.years) for x in data.indices.values())) * dims.n_ages
    logarithms = sum(x.proportions.size for x in data.compositions.values())

    @program(hot=True)
    def gradients(model: Any, shifts: Any) -> Any:
        surface = Surface(model, np.True_)
        start = surface.locate(model.values)
        return in_turn(lambda shift: jax.grad(surface.objective)(start + shift).sum())(shifts)

    @program(hot=True)
    def functions(x: Any, y: Any, shifts: Any) -> Any:
        return in_turn(lambda shift: jnp.exp(x + shift).sum() + jnp.log(y + shift).sum())(shifts)

    shifts, inputs = (
        np.linspace(0, 1e-3, count),
        [np.linspace(0.1, 1, n) for n in (exponentials, logarithms)],
    )
    column = {}
    for name, work in (
        ("A gradient", lambda: gradients(model, shifts)),
        ("Those alone", lambda: functions(*inputs, shifts)),
    ):
        best = math.inf
        for _ in range(4):
            started = time.perf_counter()
            work()
            best = min(best, time.perf_counter() - started)
        column[f"{name}, microseconds"] = 1e6 * best / count
    print_table({f"{exponentials} exponentials, {logarithms} logarithms": column})


def device() -> None:
    """On whatever JAX finds, a GPU if there is one."""
    words = ["simtest", *arguments_of("logistic"), "--replicates=20000"]
    print_table({jax.devices()[0].device_kind: figures(words, cache_folder())})


if __name__ == "__main__":
    print(hardware())
    parts = {x.__name__: x for x in (runs, single, size, gradient, device)}
    for name in sys.argv[1:] or ("runs", "single", "size", "gradient"):
        keep_to(len(CORES))
        parts[name]()
