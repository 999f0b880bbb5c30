"""The closed loop of one truth and one procedure."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from estimators.batch import Batch
from estimators.model import Model
from estimators.status import Status
from mse.assessor import Assessor, Fits
from mse.extension import for_loop
from mse.procedures import Policy, Procedure
from mse.settings import LoopSettings
from mse.world import Draws, Nature, Origin, World, begin, describe
from mse.year import (
    Record,
    all_years,
    assessed_year,
    last_known_catches,
    perceive,
    true_outlook,
)
from operating_models.arrays import Array, float64, member
from operating_models.compiling.programs import compilations
from operating_models.errors import InputError
from operating_models.truth import Truth

PILOTS = 6
# The `status` of a year in which no model was fitted.
NOT_ASSESSED = -1

Replicates = Sequence[int] | Int[Array, " replicate"]


class Assessed(NamedTuple):
    """One year of a batch: the data that it last fitted, the fits before and after, the seconds
    that fitting took this year, and what the stock then did."""

    batch: Batch
    earlier: Fits
    fits: Fits
    seconds: float
    record: Record


@dataclass(frozen=True)
class Loop:
    """Each year: observe, estimate, apply the rule, implement, project.

    A replicate follows from the seed and its number alone.
    """

    origin: Origin
    nature: Nature
    policy: Policy
    assessor: Assessor | None

    @staticmethod
    def of(
        truth: Truth,
        procedure: Procedure,
        settings: LoopSettings | None = None,
        draws: Draws | None = None,
    ) -> "Loop":
        """`draws` are values of the truth from a posterior, which replicates take in turn."""
        origin, nature = describe(truth, settings or LoopSettings(), draws)
        if procedure.data_lag > truth.stock.dims.n_years:
            raise InputError(f"a data_lag of {procedure.data_lag} is longer than the stock's past")
        assessor = None
        if isinstance(procedure.estimator, Model):
            model, pairing = for_loop(procedure.estimator, origin.truth, nature, procedure.data_lag)
            assessor = Assessor(model, pairing, origin.simulated)
        return Loop(origin, nature, procedure.policy(), assessor)

    @float64
    def check_rule(self) -> None:
        """Try the rule without compiling anything, so that its faults show before work starts."""

        def first_advice(origin: Origin, nature: Nature, policy: Policy) -> Array:
            world = member(begin.function(origin, nature, 0, np.zeros(1, np.uint32))[0], 0)
            step = jnp.zeros((), int)
            outlook = true_outlook(nature, world, step) if policy.estimates else None
            return policy.advise(perceive(nature, policy, world, step, world.points.msy, outlook))

        jax.eval_shape(
            first_advice, dataclasses.replace(self.origin, draws=None), self.nature, self.policy
        )

    def with_parameters(self, **numbers: float) -> "Loop":
        """The loop with other values for some of its rule's numbers."""
        changed = self.policy.numbers | {name: float(x) for name, x in numbers.items()}
        return dataclasses.replace(self, policy=dataclasses.replace(self.policy, numbers=changed))

    def prepared(self, seed: int, batch_size: int) -> "Loop":
        """With the start and whitening that all fits share, learnt from a few pilot replicates."""
        if self.assessor is None:
            return self
        count = min(PILOTS, batch_size)
        worlds, _ = self.begin(seed, np.arange(batch_size) % count)
        pilots = self.assessor.batch(worlds.data, self._horizon(0)).take(range(count))
        assessor = self.assessor.started(pilots)
        loop = dataclasses.replace(self, assessor=assessor)
        for _ in loop.assessed_years(
            worlds, lambda batch, last: assessor.learn(batch, last, count)
        ):
            pass
        return loop

    def begin(self, seed: int, replicates: Replicates) -> tuple[World, Record]:
        return begin(self.origin, self.nature, np.uint32(seed), np.asarray(replicates, np.uint32))

    def run(self, seed: int, replicates: Replicates) -> Record:
        """Arrays by replicate, and then by year for a series. They are named as in results.h5."""
        return self.timed(seed, replicates)[0]

    def timed(self, seed: int, replicates: Replicates) -> tuple[Record, float]:
        """As `run`, with the seconds that went on fits."""
        if self.assessor is not None and self.assessor.start is None:
            return self.prepared(seed, len(replicates)).timed(seed, replicates)
        worlds, fixed = self.begin(seed, replicates)
        if self.assessor is None:
            return fixed | all_years(self.nature, self.policy, worlds), 0.0
        records, seconds = [], 0.0
        for year in self.assessed_years(worlds):
            records.append(year.record)
            seconds += year.seconds
        return fixed | jax.tree.map(lambda *rows: np.stack(rows, axis=1), *records), seconds

    def assessed_years(
        self, worlds: World, fit: Callable[[Batch, Fits], Fits] | None = None
    ) -> Iterator[Assessed]:
        """The years one by one, so that the rare fit that fails can be retried on its own."""
        assessor, nature, policy = self.assessor, self.nature, self.policy
        assert assessor is not None
        recent = last_known_catches(nature, policy, worlds)
        fits: Fits | None = None
        for step in range(nature.years):
            started = compilations.clock()
            if due := step % policy.interval == 0:
                batch = assessor.batch(worlds.data, self._horizon(step))
                earlier = fits or assessor.first_starts(batch)
                fits = (fit or assessor.fit)(batch, earlier)
            assert fits is not None
            seconds = compilations.clock() - started
            stale = policy.fallback == "last_estimate"
            usable = fits.ever_converged if stale else fits.status == Status.CONVERGED
            worlds, recent, record = assessed_year(
                nature, policy, worlds, step, recent, batch, fits.x, usable
            )
            record |= {
                "status": np.where(due, fits.status, NOT_ASSESSED).astype(np.int8),
                "evaluations": (fits.evaluations * due).astype(np.int32),
                "retried": fits.retried & due,
            }
            yield Assessed(batch, earlier, fits, seconds, record)

    def _horizon(self, step: int) -> int:
        assert self.assessor is not None
        last_year = self.nature.stock.dims.last_year + 1 + step - self.policy.data_lag
        return last_year - self.assessor.model.dims.first_year + 1
