"""A model's log posterior density over one unbounded vector."""

import jax
import numpy as np
from jaxtyping import Float

from estimators.batch import Batch
from estimators.layout import Vector
from estimators.model import Model
from estimators.surface import Point, Surface, Vectors
from operating_models.arrays import Array, Scalar
from operating_models.programs import Program, program

Points = Float[Array, "member point parameter"]

_LANES = 32
# Each call has a cost of its own, so one call describes several sets of lanes.
_DESCRIBED = 8 * _LANES


class Density(Surface):
    """The Jacobian of the bounds is included, so each prior is on its parameter's own scale."""

    def __init__(self, model: Model) -> None:
        super().__init__(model, np.True_, "logistic")

    def __call__(self, x: Vector) -> Scalar:
        return self.layout.log_jacobian(x) - self.objective(x)


@program()
def starts(batch: Batch) -> Vectors:
    """The members' own values as vectors."""
    return batch.map(lambda model: Density(model).locate(model.values))


@program(hot=True)
def _slopes(batch: Batch, x: Points) -> tuple[Float[Array, "member point"], Points]:
    return batch.map(lambda model, x: jax.vmap(jax.value_and_grad(Density(model)))(x), x)


@program()
def _describe(batch: Batch, x: Points) -> Point:
    def one(model: Model, x: Vectors) -> Point:
        density = Density(model)
        return jax.lax.map(lambda x: density.point(density.evaluate(x)), x, batch_size=_LANES)

    return batch.map(one, x)


def slopes(batch: Batch, x: Points) -> tuple[Float[Array, "member point"], Points]:
    """The log density and its gradient at any number of points."""
    return _in_groups(_slopes, batch, x, _LANES)


def describe(batch: Batch, x: Points) -> Point:
    """Plain values, series and reference points at any number of points."""
    return _in_groups(_describe, batch, x, _DESCRIBED)


def _in_groups(compiled: Program, batch: Batch, x: Points, size: int) -> Array:
    """A fixed number of points at a time, which bounds memory and compiles once."""
    count = x.shape[1]
    groups = np.arange(-(-count // size) * size).clip(max=count - 1).reshape(-1, size)
    parts = [compiled(batch, x[:, group]) for group in groups]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1)[:, :count], *parts)
