"""The coordinates in which a loop's assessments are fitted."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from estimators.batch import Batch
from estimators.curvature import inverse_root, rough_curvature
from estimators.layout import Layout, Matrix, Vector
from estimators.model import Model
from estimators.surface import Vectors
from mse.perception import stock_of
from operating_models.arrays import Array
from operating_models.programs import program


class Coordinates(NamedTuple):
    """A whitening, and whether it is for F measured from the catch."""

    root: Matrix
    from_catch: bool


def coordinates_at(pilots: Batch, x: Vectors, from_catch: bool) -> Coordinates:
    """From the mean of the pilots' Hessians."""
    found = [rough_curvature(pilots.take([i]), x[i], from_catch) for i in range(pilots.size)]
    hessians = np.array([each.hessian for each in found if np.isfinite(each.hessian).all()])
    if not len(hessians):
        return Coordinates(np.eye(x.shape[1]) / 100, from_catch)
    # A pilot whose fishery was closed in some year says nothing of that year's F.
    informed = np.count_nonzero(np.diagonal(hessians, axis1=1, axis2=2), axis=0)
    weights = np.maximum(informed, 1) ** -0.5
    hessian = hessians.sum(axis=0) * np.outer(weights, weights)
    owners = np.array(Layout(pilots.model.parameters).owners)
    for name in _f_names(pilots.model):
        known, unknown = (owners == name) & (informed > 0), (owners == name) & (informed == 0)
        if known.any():
            hessian[unknown, unknown] = np.median(hessian[known, known])
    return Coordinates(inverse_root(hessian), from_catch)


def recoded(batch: Batch, x: Vectors, plain_years: int, guess: bool) -> tuple[Vectors, Vectors]:
    """`x` with all F in plain terms, and with all F measured from the catch.

    As given, F is plain in the first `plain_years` and measured from the catch after them. With
    `guess`, those later ones are set to what the catch suggests.
    """
    is_f = np.isin(Layout(batch.model.parameters).owners, _f_names(batch.model))
    if not is_f.any():
        return x, x
    plain, measured = _recoded(batch, x, plain_years, guess)
    return np.where(is_f, plain, x), np.where(is_f, measured, x)


def _f_names(model: Model) -> list[str]:
    names = (f"{fleet.name}.log_f" for fleet in stock_of(model).fleets)
    return [name for name in names if name in model.values]


@program()
def _recoded(
    batch: Batch, x: Vectors, plain_years: Int[Array, ""], guess: Bool[Array, ""]
) -> tuple[Vectors, Vectors]:
    def one(model: Model, x: Vector) -> tuple[Vector, Vector]:
        layout, later = Layout(model.parameters), np.arange(model.dims.n_years) >= plain_years
        values = layout.unpack(x)
        values |= {name: jnp.where(later & guess, 0, values[name]) for name in _f_names(model)}
        evaluation = model.evaluate(values, model.prepare(), later[:, None])
        return layout.pack(evaluation.values), layout.pack(model.measured_from_catch(evaluation))

    return batch.map(one, x)
