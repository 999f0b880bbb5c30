"""Fitting one model to its data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from estimators import newton
from estimators.batch import Batch
from estimators.layout import Layout, Matrix
from estimators.model import Model
from estimators.status import Status
from estimators.surface import inspect
from operating_models.arrays import Array, member
from operating_models.errors import InputError

# An eigenvalue of the Hessian, scaled to a unit diagonal, below which a direction is flat.
FLAT = 1e-8


@dataclass(frozen=True)
class Fit:
    """A model's estimates. `se` covers values and quantities, and is NaN where there is none.

    `flat_directions` lists the parameters in each direction that has no information.
    """

    model: Model
    status: Status
    objective: float
    max_gradient: float
    n_parameters: int
    terms: dict[str, float]
    values: dict[str, Array]
    quantities: dict[str, Array]
    se: dict[str, Array]
    flat_directions: list[list[str]]
    hessian: Matrix
    history: Any

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    def at_estimates(self) -> Model:
        """The model, starting from these estimates."""
        return self.model.starting_at(self.values)


def fit(model: Model, *, phases: bool = True) -> Fit:
    """Find the posterior mode from the model's values. `phases=False` suits a start near it."""
    layout = Layout(model.parameters)
    if not layout.size:
        raise InputError("the model has no parameter to estimate")
    one = Batch.of(model)
    with threadpool_limits(1):  # the matrices are small, and idle BLAS threads spin
        descent = newton.descend_in_phases(one, phases)
        flat = flat_directions(descent.curvature.hessian, layout.labels)
    point, evaluation = member(inspect(one, descent.x[None], False), 0)
    return Fit(
        model=model,
        status=descent.status,
        objective=float(point.objective),
        max_gradient=float(np.abs(descent.curvature.gradient).max()),
        n_parameters=layout.size,
        terms={name: float(term) for name, term in point.terms.items()},
        values=model.values | point.values,
        quantities=point.quantities,
        se=descent.curvature.se,
        flat_directions=flat,
        hessian=descent.curvature.hessian,
        history=evaluation.history,
    )


def flat_directions(hessian: Matrix, labels: list[str]) -> list[list[str]]:
    """The parameters that can move together without changing the objective."""
    if not np.isfinite(hessian).all():
        return []
    idle = np.diag(hessian) == 0
    names, scale = np.array(labels)[~idle], np.abs(np.diag(hessian)[~idle]) ** -0.5
    sizes, axes = np.linalg.eigh(hessian[np.ix_(~idle, ~idle)] * np.outer(scale, scale))
    moves = [np.abs(axis * scale) for axis in axes.T[sizes < FLAT]]
    alone = [[label] for label in np.array(labels)[idle].tolist()]
    return alone + [names[move > 0.1 * move.max()].tolist() for move in moves]
