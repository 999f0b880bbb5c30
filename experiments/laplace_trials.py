"""Trials in which each replicate is fitted with its recruitment deviations as random effects."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from estimators.batch import Batch
from estimators.laplace import LaplaceRefitter
from estimators.whitening import PILOTS
from experiments.trials import Trials


@dataclass(frozen=True)
class LaplaceTrials(Trials):
    refitter: LaplaceRefitter | None = None  # type: ignore[assignment]

    def prepared(self, seed: int, batch_size: int) -> "LaplaceTrials":
        simulator, model = self.simulator, self.simulator.estimator
        numbers = np.arange(-(-PILOTS // batch_size) * batch_size).reshape(-1, batch_size)
        pilots = [simulator.batch(simulator(seed, row)) for row in numbers]
        refitter = LaplaceRefitter(Batch.joined(pilots).take(range(PILOTS)), self.options)
        starting = None if simulator.starts_at_truth else model.starting_at(refitter.values)
        return dataclasses.replace(
            self, refitter=refitter, starting=model if self.start == "initial" else starting
        )

    def identity(self) -> object:
        return super().identity(), "laplace"
