"""A model's objective as a function of one vector, with its derivatives and standard errors."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from estimators.batch import Batch
from estimators.layout import Layout, Matrix, Transform, Vector
from estimators.model import Evaluation, Model
from operating_models.arrays import Array, Scalar, Values
from operating_models.programs import Program

# Added to the Hessian's unit diagonal, so that a flat direction spoils only what depends on it.
_RIDGE = 1e-11
# A quantity has no standard error if more than this share of its gradient is in flat directions.
_FLAT_SHARE = 1e-3


class Point(eqx.Module):
    """What is reported of a model at one point. `values` has only the estimated parameters."""

    objective: Scalar
    terms: dict[str, Scalar]
    values: dict[str, Array]
    quantities: dict[str, Array]


class Curvature(eqx.Module):
    """`se` covers values and quantities. It is NaN for what the data say nothing about."""

    objective: Scalar
    gradient: Vector
    hessian: Matrix
    se: dict[str, Array]


class Surface:
    """For use inside a compiled program. Make it outside any loop: it prepares the data."""

    def __init__(self, model: Model, from_catch: Scalar, transform: Transform = "sine") -> None:
        self.model, self.from_catch = model, from_catch
        self.layout = Layout(model.parameters, transform)
        self._prepared = model.prepare()

    def evaluate(self, x: Vector) -> Evaluation:
        return self.model.evaluate(self.layout.unpack(x), self._prepared, self.from_catch)

    def objective(self, x: Vector) -> Scalar:
        return self.evaluate(x).objective

    def locate(self, values: Values) -> Vector:
        """The vector at which the parameters have these plain values."""
        plain = self.model.evaluate(values, self._prepared)
        return self.layout.pack(self.model.measured_from_catch(plain, self.from_catch))

    def point(self, evaluation: Evaluation) -> Point:
        values = {p.name: evaluation.values[p.name] for p in self.layout.estimated}
        quantities = self.model.quantities(evaluation)
        return Point(evaluation.objective, evaluation.terms, values, quantities)

    def curvature(self, x: Vector) -> Curvature:
        """The Hessian and the delta method's Jacobian, from one forward pass over the gradient."""
        unflatten: list[Callable[[Array], dict[str, Array]]] = []

        def reporting(x: Vector) -> tuple[Scalar, Array]:
            point = self.point(self.evaluate(x))
            reported, unravel = ravel_pytree(point.quantities | point.values)
            unflatten.append(unravel)
            return point.objective, reported

        def slopes(x: Vector) -> tuple[tuple[Vector, Array], tuple[Scalar, Vector]]:
            (objective, reported), gradient = jax.value_and_grad(reporting, has_aux=True)(x)
            return (gradient, reported), (objective, gradient)

        (hessian, jacobian), (objective, gradient) = jax.jacfwd(slopes, has_aux=True)(x)
        hessian = (hessian + hessian.T) / 2
        return Curvature(objective, gradient, hessian, unflatten[0](delta_method(hessian, jacobian)))


def delta_method(
    hessian: Matrix, jacobian: Float[Array, "quantity parameter"]
) -> Float[Array, " quantity"]:
    """Standard errors: all NaN if the Hessian is not that of a minimum."""
    diagonal = jnp.abs(jnp.diag(hessian))
    scale = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
    root = jnp.linalg.cholesky(hessian * jnp.outer(scale, scale) + _RIDGE * jnp.eye(len(scale)))
    scaled = jacobian * scale
    variance = jnp.sum(solve_triangular(root, scaled.T, lower=True) ** 2, axis=0)
    flat = variance * _RIDGE > _FLAT_SHARE * jnp.sum(scaled**2, axis=1)
    return jnp.where(flat, jnp.nan, jnp.sqrt(variance))


@Program
def locate(batch: Batch, from_catch: Scalar) -> Float[Array, "member parameter"]:
    """The vectors of the members' own values."""
    return batch.map(lambda model: Surface(model, from_catch).locate(model.values))


@Program
def inspect(
    batch: Batch, x: Float[Array, "member parameter"], from_catch: Scalar
) -> tuple[Point, Evaluation]:
    def one(model: Model, x: Vector) -> tuple[Point, Evaluation]:
        surface = Surface(model, from_catch)
        evaluation = surface.evaluate(x)
        return surface.point(evaluation), evaluation

    return batch.map(one, x)


@Program
def curvature(batch: Batch, x: Float[Array, "member parameter"], from_catch: Scalar) -> Curvature:
    return batch.map(lambda model, x: Surface(model, from_catch).curvature(x), x)
