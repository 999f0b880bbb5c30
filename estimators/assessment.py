"""The age-structured estimator: a stock, its data, priors and penalties."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from estimators.model import Evaluation, Model
from estimators.parameters import Parameter
from estimators.penalties import Penalty
from operating_models.arrays import Array, Scalar, Values, array_field
from operating_models.data import Data
from operating_models.dimensions import Dimensions
from operating_models.errors import InputError, suggestion
from operating_models.fishing import NearCatch
from operating_models.history import fishing_of, history, prepare
from operating_models.observation.composition_errors import Observed
from operating_models.quantities import Definitions, quantities
from operating_models.simulation import Replicate
from operating_models.stock import Stock
from operating_models.truth import Truth

# Past this ln F the catch no longer responds, so a wall turns the optimiser back.
LARGEST_LOG_F = 3.0


class Assessment(Model):
    """`early_catch_sd` replaces the catch's SD in the early phases."""

    stock: Stock
    penalties: tuple[Penalty, ...] = ()
    early_catch_sd: Scalar | None = array_field(default=None)

    @staticmethod
    def build(
        stock: Stock, data: Data, settings: Mapping[str, Mapping[str, Any]], **others: Any
    ) -> "Assessment":
        """The stock's parameters at their defaults, but for the given `settings` of each."""
        declared = stock.declared(data.catch.value)
        for name in settings.keys() - declared.keys():
            raise InputError(f"there is no parameter '{name}'. {suggestion(name, declared)}")
        parameters = tuple(
            Parameter.declared(name, default, **settings.get(name, {}))
            for name, default in declared.items()
        )
        return Assessment(parameters, data, stock, **others)

    @property
    def dims(self) -> Dimensions:
        return self.stock.dims

    def prepare(self) -> dict[str, Observed]:
        return prepare(self.stock, self.data)

    def evaluate(
        self, values: Values, prepared: dict[str, Observed], from_catch: Scalar = False
    ) -> Evaluation:
        stock, values = self.stock, dict(values)
        fishing = fishing_of(stock, values, self.data, from_catch)
        past = history(stock, values, self.data, prepared, fishing)
        terms = past.terms | stock.penalties(values)
        if stock.fishing == "estimated":
            fished = self.data.catch.value > 0
            log_f = jnp.log(jnp.where(fished, past.path.f, 1))
            values |= stock.named_log_f(jnp.where(fished, log_f, stock.log_f(values)))
            terms["f_limit"] = 100 * jnp.sum(jnp.maximum(log_f - LARGEST_LOG_F, 0) ** 2)
        terms |= {penalty.name: penalty(stock, values, past) for penalty in self.penalties}
        return Evaluation(terms | self.prior_terms(values), values, past)

    def quantities(
        self, evaluation: Evaluation, near_fmsy: Scalar | None = None
    ) -> dict[str, Array]:
        past = evaluation.history
        catchabilities = {f"{name}.q": jnp.exp(fit.log_q) for name, fit in past.indices.items()}
        stock, values = self.stock, evaluation.values
        return quantities(stock, values, past.rates, past.path, None, near_fmsy) | catchabilities

    def true_values(self, truth: Truth, replicate: Replicate) -> dict[str, Array]:
        values, rates, path = replicate.values, replicate.rates, replicate.path
        true = quantities(truth.stock, values, rates, path, Definitions.of(self.stock))
        leading = [p.name for p in self.parameters if p.phase and not p.value.shape]
        known = values | true | {"log_r0": jnp.log(true["r0"])}
        if "log_rbar" not in values or self.dims != truth.stock.dims:
            known.pop("log_rinit", None)
            recruits = true["recruits"][truth.stock.dims.rows(self.dims.years)]
            known["log_rbar"] = jnp.mean(jnp.log(recruits))
        if jax.tree.structure(self.stock.gears) == jax.tree.structure(truth.stock.gears):
            shared = {x.name for x in self.stock.surveys} & truth.log_q.keys()
            true |= {f"{name}.q": jnp.exp(truth.log_q[name]) for name in shared}
        return true | {name: known[name] for name in leading if name in known}

    def with_data(self, data: Data) -> Self:
        catch = np.max(data.catch.value, axis=0) if data.batched else data.catch.value
        declared = self.stock.declared(catch)
        parameters = tuple(
            p.changed(free=declared[p.name].free) if p.name.endswith(".log_f") else p
            for p in self.parameters
        )
        return dataclasses.replace(super().with_data(data), parameters=parameters)

    def measured_from_catch(self, evaluation: Evaluation, from_catch: Scalar = True) -> Values:
        stock, values, path = self.stock, evaluation.values, evaluation.history.path
        guessing = fishing_of(stock, values, self.data, from_catch)
        if not isinstance(guessing, NearCatch):
            return values
        years = jax.tree.map(
            lambda table: jnp.broadcast_to(table, (len(path.f), *table.shape[1:])), path.schedule
        )
        base = jax.vmap(lambda x, n, year: x.base(stock.catch_equation, n, year))(
            guessing, path.numbers, years
        )
        return values | stock.named_log_f(stock.log_f(values) - jnp.log(base))

    def relaxed(self) -> Self:
        penalties = tuple(
            x if x.early_sd is None else dataclasses.replace(x, sd=x.early_sd)
            for x in self.penalties
        )
        model = dataclasses.replace(self, penalties=penalties)
        if self.early_catch_sd is None:
            return model
        sd = self.early_catch_sd * np.ones(self.data.catch.sd.shape)
        return eqx.tree_at(lambda model: model.data.catch.sd, model, sd)
