"""Penalties that steady a fit. Each may be stiffer in the early phases than in the last."""

from abc import abstractmethod
from typing import Literal

import jax.numpy as jnp

from operating_models.arrays import Scalar, Values, array_field, static_field
from operating_models.densities import masked_mean, normal
from operating_models.history import History
from operating_models.initial import DEVIATIONS, FreeStart
from operating_models.parts import Part
from operating_models.stock import Stock


class Penalty(Part):
    sd: Scalar = array_field()
    early_sd: Scalar | None = array_field(default=None, kw_only=True)

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def __call__(self, stock: Stock, values: Values, past: History) -> Scalar: ...


class DeviationPenalty(Penalty):
    """A normal density on the recruitment deviations, or on those of the first year's ages."""

    kind = "deviations"
    of: Literal["recruitment", "initial"] = static_field(default="recruitment")

    @property
    def name(self) -> str:
        return f"deviations.{self.of}"

    def __call__(self, stock: Stock, values: Values, past: History) -> Scalar:
        if self.of == "recruitment":
            recruitment = stock.recruitment
            deviations = recruitment.deviations(values, stock.dims)
            return normal(deviations, self.sd, recruitment.varies(stock.dims))
        if isinstance(stock.initial, FreeStart):
            return normal(stock.initial.deviations(values), self.sd)
        return normal(values.get(DEVIATIONS, jnp.zeros(stock.dims.n_ages - 1)), self.sd)


class MeanFPenalty(Penalty):
    """A normal density on the mean of ln F, over the years and fleets that have a catch."""

    kind = "mean_f"
    log_f: Scalar = array_field()

    @property
    def name(self) -> str:
        return "mean_f"

    def __call__(self, stock: Stock, values: Values, past: History) -> Scalar:
        fished = past.path.f > 0
        mean = masked_mean(jnp.log(jnp.where(fished, past.path.f, 1)), fished)
        return normal(mean - self.log_f, self.sd)


class CatchabilityPrior(Penalty):
    """A normal density on a survey's ln q."""

    kind = "catchability"
    survey: str = static_field()
    log_q: Scalar = array_field()

    @property
    def name(self) -> str:
        return f"prior.{self.survey}.log_q"

    def __call__(self, stock: Stock, values: Values, past: History) -> Scalar:
        return normal(past.indices[self.survey].log_q - self.log_q, self.sd)
