"""A study of procedures: a closed loop for each scenario and procedure."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Int

from estimators.layout import Layout
from experiments.jobs import Chunk, Job
from experiments.loop_file import LoopFile, at, read_loop
from experiments.loop_summary import WEIGHTED, loop_results
from experiments.results import Results
from experiments.scenarios import Scenario
from experiments.study_file import LOOP_KEYS
from mse.future import future_years
from mse.loop import Loop
from mse.metrics import Score
from mse.performance import score
from mse.tuning import Tuned, tune
from mse.user_code import UserFunction
from mse.world import describe
from mse.year import Record
from operating_models.arrays import Array
from operating_models.errors import suggestion
from operating_models.programs import compilations

KEYS = LOOP_KEYS


@dataclass
class _Tuner:
    """Tunes one procedure over all the scenarios, once for all their cells."""

    file: LoopFile
    procedure: str
    loops: dict[str, Loop]
    weights: list[float]
    _found: dict[tuple[int, int], tuple[dict[str, Loop], Tuned]] = field(default_factory=dict)

    def tuned(self, scenario: str, seed: int, batch_size: int) -> tuple[Loop, Tuned]:
        asked = self.file.tuning[self.procedure]
        if (seed, batch_size) not in self._found:
            loops = {name: loop.prepared(seed, batch_size) for name, loop in self.loops.items()}
            found = tune(
                list(loops.values()),
                asked.parameter,
                asked.between,
                self._scores,
                asked.target,
                weights=self.weights,
                seed=seed,
                replicates=asked.replicates,
                batch_size=batch_size,
            )
            self._found[seed, batch_size] = loops, found
        loops, found = self._found[seed, batch_size]
        return loops[scenario].with_parameters(**{asked.parameter: found.value}), found

    def _scores(self, loop: Loop, arrays: Record) -> Score:
        asked, first_year = self.file.tuning[self.procedure], loop.nature.stock.dims.last_year + 1
        periods = self.file.periods(first_year)
        span = periods[asked.period or next(iter(periods))]
        outcome = self.file.outcome(arrays, first_year).during(*span)
        return score(self.file.metrics[asked.metric], outcome)


@dataclass(frozen=True)
class LoopJob(Job):
    """`sources` are those of the user's code that decides the results."""

    loop: Loop
    scenario: str = ""
    sources: tuple[str, ...] = ()
    tuner: _Tuner | None = None
    tuned: Tuned | None = None

    def prepared(self, seed: int, batch_size: int) -> "LoopJob":
        if self.tuner is None:
            return dataclasses.replace(self, loop=self.loop.prepared(seed, batch_size))
        loop, tuned = self.tuner.tuned(self.scenario, seed, batch_size)
        return dataclasses.replace(self, loop=loop, tuner=None, tuned=tuned)

    def run(self, seed: int, replicates: Int[Array, " replicate"]) -> Chunk:
        started = compilations.clock()
        arrays, fitting = self.loop.timed(seed, replicates)
        if self.tuned is not None:
            size = len(replicates)
            arrays |= {f"tuning/{name}": np.full(size, x) for name, x in vars(self.tuned).items()}
        seconds = {"simulate": compilations.clock() - started - fitting, "fit": fitting}
        return Chunk(arrays, int(np.sum(arrays.get("status", 0) > 0)), seconds)

    def coordinates(self) -> dict[str, Array]:
        stock = self.loop.nature.stock
        return {
            "year": future_years(stock, self.loop.nature.years),
            "past_year": stock.dims.years,
            "fleet": [fleet.name for fleet in stock.fleets],
        }

    def axes(self, name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
        return ("past_year",) if name.startswith("past/") else ("year", "fleet")[: len(shape)]

    def identity(self) -> object:
        return self.loop.origin, self.loop.policy, self.sources

    def bytes_per_replicate(self) -> int:
        nature, assessor = self.loop.nature, self.loop.assessor
        stock, size = nature.stock, Layout(assessor.model.parameters).size if assessor else 0
        cells = (stock.dims.n_years + nature.years) * stock.dims.n_ages * (1 + len(stock.fleets))
        return 8 * (6 * size**2 + (100 if assessor else 20) * cells)


def check(document: dict[str, Any], path: Path) -> None:
    read_loop(document, path)


def cells(
    document: dict[str, Any], path: Path, scenarios: list[Scenario]
) -> dict[tuple[str, str], Job]:
    file, names = read_loop(document, path), [scenario.name for scenario in scenarios]
    _check_scenarios(file, scenarios)
    jobs: dict[tuple[str, str], Job] = {}
    for i, (name, procedure) in enumerate(file.procedures.items()):
        loops, tried = {}, set()
        for scenario in scenarios:
            settings = file.by_scenario.get(scenario.name, file.settings)
            history = settings.history or ("observed" if scenario.fitted else "simulated")
            settings = dataclasses.replace(settings, history=history)
            within = f"in scenario '{scenario.name}', " * (len(scenarios) > 1)
            with at(file.place / "loop", within):
                describe(scenario.truth, settings, None)
            with at(file.place / "procedures" / i, within):
                loops[scenario.name] = loop = Loop.of(
                    scenario.truth, procedure, settings, scenario.draws
                )
                if (surveys := tuple(x.name for x in loop.nature.monitoring.surveys)) not in tried:
                    tried.add(surveys)
                    loop.check_rule()
        used, tuner = [procedure.rule], None
        if name in file.tuning:
            used.append(file.metrics[file.tuning[name].metric])
            tuner = _Tuner(file, name, loops, [scenario.weight for scenario in scenarios])
        sources = tuple(x.source for x in used if isinstance(x, UserFunction))
        jobs |= {(own, name): LoopJob(loop, own, sources, tuner) for own, loop in loops.items()}
    return {(own, name): jobs[own, name] for own in names for name in file.procedures}


def _check_scenarios(file: LoopFile, scenarios: list[Scenario]) -> None:
    names = [scenario.name for scenario in scenarios]
    if WEIGHTED in names:
        (file.place / "scenarios").fail(f"the name '{WEIGHTED}' is kept for all scenarios together")
    for name in file.by_scenario.keys() - names:
        where = file.place / "loop" / "by_scenario" / name
        where.fail(f"there is no such scenario. {suggestion(name, names)}")
    last_years = {scenario.truth.stock.dims.last_year for scenario in scenarios}
    if len(last_years) > 1:
        (file.place / "scenarios").fail("their models must all end in the same year")
    file.periods(last_years.pop() + 1)
    for scenario in scenarios:
        own = file.by_scenario.get(scenario.name, file.settings)
        if own.history == "observed" and not scenario.observed:
            (file.place / "loop" / "history").fail("the stock has no data, so it must be simulated")


def summarise(
    document: dict[str, Any], path: Path, scenarios: list[Scenario], arrays: xr.DataTree
) -> Results:
    weights = {scenario.name: scenario.weight for scenario in scenarios}
    file = read_loop(document, path)
    results = loop_results(file, weights, arrays)
    if any(
        scenario.truth.stock.mortality.course is not None
        and file.by_scenario.get(scenario.name, file.settings).biology_years is None
        for scenario in scenarios
    ):
        results.warnings.append(
            "The truth's M varied in the past, and goes back to its mean in the future. "
            "To carry recent M onward, set biology_years in [loop]."
        )
    return results
