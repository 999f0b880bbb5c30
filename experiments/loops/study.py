"""A study of procedures: a closed loop for each scenario and procedure."""

import dataclasses
from pathlib import Path
from typing import Any

import xarray as xr

from experiments.loops.file import LoopFile, at, read_loop
from experiments.loops.job import LoopJob, Tuner
from experiments.loops.summary import WEIGHTED, loop_results
from experiments.results import Results
from experiments.running.jobs import Job
from experiments.truths.scenarios import Scenario
from mse.loop import Loop
from mse.user_code import UserFunction
from mse.world import describe
from operating_models.errors import suggestion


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
            tuner = Tuner(file, name, loops, [scenario.weight for scenario in scenarios])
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


def summarise_loops(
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
