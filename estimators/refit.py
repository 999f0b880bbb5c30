"""Fitting every member of a batch."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from estimators import newton
from estimators.batch import Batch
from estimators.layout import Matrix, Vector
from estimators.model import Model
from estimators.quasi_newton import bfgs, with_optax
from estimators.status import Status
from estimators.surface import Point, Surface, curvature, inspect, locate
from estimators.whitening import PILOTS, whitening
from operating_models.arrays import Array, Scalar, concatenate, member
from operating_models.programs import Program


class Estimates(eqx.Module):
    """The fits of a batch, failed ones too. Every array has a leading axis of members.

    `se` covers values and quantities, and is empty if standard errors were not asked for.
    """

    status: Int[Array, " member"]
    objective: Float[Array, " member"]
    max_gradient: Float[Array, " member"]
    evaluations: Int[Array, " member"]
    retried: Bool[Array, " member"]
    terms: dict[str, Float[Array, " member"]]
    values: dict[str, Float[Array, "member ..."]]
    quantities: dict[str, Float[Array, "member ..."]]
    se: dict[str, Float[Array, "member ..."]]

    @property
    def converged(self) -> Bool[Array, " member"]:
        return self.status == Status.CONVERGED

    @staticmethod
    def at(point: Point, status: Array, gradient: Vector, count: Array, retried: bool) -> "Estimates":
        steepest = abs(gradient).max(axis=-1)
        return Estimates(
            *(status, point.objective, steepest, count, np.full(np.shape(status), retried)),
            *(point.terms, point.values, point.quantities, {}),
        )


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """How a batch is fitted.

    `optimiser` is any Optax optimiser, in place of dense BFGS. A member has converged when no
    whitened slope is above `tolerance`, so it is about that many standard errors from its optimum.
    """

    standard_errors: bool = True
    optimiser: Any = None
    tolerance: float = 1e-4
    max_steps: int = 500
    retry: bool = True


def minimise(
    model: Model,
    root: Matrix,
    inverse_root: Matrix,
    from_catch: Scalar,
    tolerance: Scalar,
    limit: Array,
    optimiser: Any = None,
) -> tuple[Estimates, Vector]:
    """Fit one model from its own values, inside a compiled program. The vector is start + root z."""
    surface = Surface(model, from_catch)
    start = surface.locate(model.values)

    def objective(z: Vector) -> Scalar:
        return surface.objective(start + root @ z)

    if optimiser is None:
        end = bfgs(objective, len(start), tolerance, limit)
    else:
        end = with_optax(optimiser, objective, len(start), tolerance, limit)
    x = start + root @ end.z
    point = surface.point(surface.evaluate(x))
    return Estimates.at(point, end.status, end.gradient @ inverse_root, end.evaluations, False), x


@Program
def minimise_batch(batch: Batch, *settings: Array, optimiser: Any) -> tuple[Estimates, Array]:
    return batch.map(lambda model: minimise(model, *settings, optimiser))


def hessians_at_once(size: int) -> int:
    """One Hessian fills a CPU's cache. Another device wants many."""
    return 1 if jax.default_backend() == "cpu" else min(size, 64)


class Refitter:
    """Fits batches of one model in coordinates that they share.

    `pilot` is a few members at values near their optima. Members start from their own values,
    which must be near too unless `distant` is set.
    """

    def __init__(self, pilot: Batch, options: FitOptions, distant: bool = False) -> None:
        self.options = options
        self._root = _with_inverse(whitening(pilot))
        self._early_root = _with_inverse(whitening(pilot.relaxed(), False)) if distant else None

    @staticmethod
    def from_afar(batch: Batch, options: FitOptions) -> tuple["Refitter", dict[str, Array]]:
        """A refitter for members that start far off, and the estimates of the first that fits."""
        for i in range(min(PILOTS, batch.size)):
            one = batch.take([i])
            descent = newton.descend_in_phases(one)
            if descent.status == Status.CONVERGED:
                break
        values = inspect(one, descent.x[None], False)[0].values
        return Refitter(one.starting_at(values), options, distant=True), member(values, 0)

    def __call__(self, batch: Batch) -> Estimates:
        options, near = self.options, batch
        if self._early_root is not None:
            # Measuring F from the catch goes astray from afar, so come close in plain terms.
            early, _ = self._minimise(batch.relaxed(), self._early_root, False, 0.1)
            near = batch.starting_at(early.values)
        estimates, x = jax.tree.map(
            np.array, self._minimise(near, self._root, True, options.tolerance)
        )
        if options.retry:
            for i in np.flatnonzero(~estimates.converged):
                again = _retry(batch.take([i]), x[i])
                for whole, part in zip(*map(jax.tree.leaves, ((estimates, x), again)), strict=True):
                    whole[i] = part[0]
        if not options.standard_errors:
            return estimates
        return eqx.tree_at(lambda x: x.se, estimates, _standard_errors(batch, x))

    def _minimise(
        self, batch: Batch, roots: tuple[Matrix, Matrix], from_catch: bool, tolerance: float
    ) -> tuple[Estimates, Array]:
        limit, optimiser = self.options.max_steps, self.options.optimiser
        return minimise_batch(batch, *roots, from_catch, tolerance, limit, optimiser=optimiser)


def _with_inverse(root: Matrix) -> tuple[Matrix, Matrix]:
    return root, np.linalg.inv(root)


def _retry(one: Batch, stopped: Vector) -> tuple[Estimates, Array]:
    """Newton's method from where the member stopped; failing that, in phases from its start."""
    descent, from_catch = newton.descend(one, stopped, True), True
    if descent.status != Status.CONVERGED:
        descent, from_catch = newton.descend_in_phases(one), False
    point, _ = inspect(one, descent.x[None], from_catch)
    status, steps = np.array([descent.status]), np.array([descent.steps])
    estimates = Estimates.at(point, status, descent.curvature.gradient[None], steps, True)
    return estimates, descent.x[None] if from_catch else locate(one.starting_at(point.values), True)


def _standard_errors(batch: Batch, x: Float[Array, "member parameter"]) -> dict[str, Array]:
    step = hessians_at_once(batch.size)
    groups = np.arange(-(-batch.size // step) * step).clip(max=batch.size - 1).reshape(-1, step)
    errors = concatenate([curvature(batch.take(group), x[group], True).se for group in groups])
    return member(errors, slice(batch.size))
