"""From fish at age to the bins in which a sample is recorded."""

from abc import abstractmethod
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Float

from operating_models.arrays import (
    Array,
    AtAge,
    RowBin,
    Scalar,
    Values,
    array_field,
    static_field,
)
from operating_models.dimensions import Dimensions
from operating_models.parts import Declared, Part


def _normal_key(mean: AtAge, sd: AtAge, cuts: Float[Array, " bin-1"]) -> Float[Array, "age bin"]:
    """The share of each age in each bin. The end bins take the tails."""
    below = ndtr((cuts - mean[:, None]) / sd[:, None])
    return jnp.diff(below, axis=1, prepend=0.0, append=1.0)


class Bins(Part):
    @abstractmethod
    def labels(self, dims: Dimensions) -> Float[Array, " bin"]: ...

    @abstractmethod
    def __call__(
        self, values: Values, dims: Dimensions, fish: Float[Array, "row age"]
    ) -> RowBin: ...


class Ages(Bins):
    """Ages from `first` to `last`. Those outside are dropped, or pooled into the end bins.

    Ageing error is normal with a CV of `ageing_cv`, or is an `ageing_matrix` with a row for each
    true age and a column for each age read.
    """

    kind = "ages"
    first: int | None = static_field(default=None)
    last: int | None = static_field(default=None)
    tails: Literal["drop", "pool"] = static_field(default="drop")
    ageing_cv: Scalar | None = array_field(default=None)
    ageing_matrix: Float[Array, "age age"] | None = array_field(default=None)

    def labels(self, dims: Dimensions) -> Float[Array, " bin"]:
        first = dims.first_age if self.first is None else self.first
        return np.arange(first, (dims.last_age if self.last is None else self.last) + 1)

    def __call__(self, values: Values, dims: Dimensions, fish: Float[Array, "row age"]) -> RowBin:
        if self.ageing_cv is not None:
            sd = self.ageing_cv * dims.ages + 1e-6
            fish = fish @ _normal_key(dims.ages, sd, dims.ages[:-1] + 0.5)
        if self.ageing_matrix is not None:
            fish = fish @ self.ageing_matrix
        labels = self.labels(dims)
        if self.tails == "pool" and len(labels) < dims.n_ages:
            return fish @ (dims.ages.clip(labels[0], labels[-1])[:, None] == labels).astype(float)
        return fish[:, labels[0] - dims.first_age : labels[-1] - dims.first_age + 1]


class Lengths(Bins):
    """Length bins, by their lower edges. Length at age is normal, with a CV of `length_cv`."""

    kind = "lengths"
    edges: tuple[float, ...] = static_field()
    mean_length: AtAge = array_field()

    def parameters(self, dims: Dimensions) -> dict[str, Declared]:
        return {"length_cv": Declared(0.1, 0.01, 0.5, phase=0)}

    def labels(self, dims: Dimensions) -> Float[Array, " bin"]:
        return np.array(self.edges)

    def __call__(self, values: Values, dims: Dimensions, fish: Float[Array, "row age"]) -> RowBin:
        sd = values["length_cv"] * self.mean_length
        # A far bin would underflow to 0, and one fish seen there would have no likelihood.
        return fish @ (_normal_key(self.mean_length, sd, np.array(self.edges[1:])) + 1e-12)
