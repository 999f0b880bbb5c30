"""Simulation-estimation trials: draw replicates from a truth, and fit an estimator to each."""

import dataclasses
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Int

from estimators.batch import Batch
from estimators.estimates import Estimates
from estimators.layout import Layout
from estimators.model import Model
from estimators.refit import FitOptions, Refitter
from estimators.simulator import Simulator
from estimators.whitening import PILOTS
from experiments.jobs import Chunk, Job
from operating_models.arrays import Array
from operating_models.programs import compilations


@dataclass(frozen=True)
class Trials(Job):
    """Fits start at the "truth" or at the estimator's "initial" values.

    An estimator with other parameters than the truth's cannot start there. It starts from its fit
    to the first replicate.
    """

    simulator: Simulator
    options: FitOptions
    start: Literal["truth", "initial"] = "truth"
    refitter: Refitter | None = None
    starting: Model | None = None

    def prepared(self, seed: int, batch_size: int) -> "Trials":
        # The pilots are the same replicates for every batch size, and reuse its program.
        numbers = np.arange(-(-PILOTS // batch_size) * batch_size).reshape(-1, batch_size)
        pilots = [self.simulator.batch(self.simulator(seed, row)) for row in numbers]
        pilot, model = Batch.joined(pilots).take(range(PILOTS)), self.simulator.estimator
        if self.simulator.starts_at_truth:
            refitter = Refitter(pilot, self.options, distant=self.start == "initial")
            starting = model if self.start == "initial" else None
        else:
            refitter, values = Refitter.from_afar(pilot, self.options)
            starting = model if self.start == "initial" else model.starting_at(values)
        return dataclasses.replace(self, refitter=refitter, starting=starting)

    def run(self, seed: int, replicates: Int[Array, " replicate"]) -> Chunk:
        assert self.refitter is not None
        started = compilations.clock()
        simulated = self.simulator(seed, replicates)
        drawn = compilations.clock()
        if self.starting is None:
            batch = self.simulator.batch(simulated)
        else:
            batch = Batch.of(self.starting, data=simulated.data)
        estimates = self.refitter(batch)
        arrays = estimate_arrays(estimates) | {"capped": simulated.capped}
        arrays |= {f"truth/{name}": value for name, value in simulated.true.items()}
        seconds = {"simulate": drawn - started, "fit": compilations.clock() - drawn}
        return Chunk(arrays, int(np.sum(~estimates.converged)), seconds)

    def coordinates(self) -> dict[str, Array]:
        return {"year": self.simulator.estimator.dims.years}

    def axes(self, name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
        return model_axes(self.simulator.estimator, name, shape)

    def identity(self) -> object:
        return self.simulator, repr(dataclasses.replace(self.options, optimiser=None)), self.start

    def bytes_per_replicate(self) -> int:
        model = self.simulator.estimator
        cells = model.dims.n_years * model.dims.n_ages * (1 + model.data.catch.value.shape[1])
        return 8 * (4 * Layout(model.parameters).size ** 2 + 100 * cells)


def estimate_arrays(estimates: Estimates) -> dict[str, Array]:
    """A batch's fits, under their names in results.h5."""
    overall = ("status", "objective", "max_gradient", "evaluations", "retried")
    arrays = {name: getattr(estimates, name) for name in overall}
    arrays |= {
        f"estimate/{name}": x for name, x in (estimates.quantities | estimates.values).items()
    }
    return arrays | {f"se/{name}": x for name, x in estimates.se.items()}


def model_axes(model: Model, name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    """The names of the axes of one of a model's quantities or parameters."""
    short = name.rpartition("/")[2]
    yearly = short not in model.values or model.parameter(short).axis == "year"
    return tuple(
        "year" if i == 0 and yearly and length == model.dims.n_years else f"{short}_axis{i + 1}"
        for i, length in enumerate(shape)
    )
