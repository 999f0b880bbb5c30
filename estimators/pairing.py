"""Handing one model's simulated data to another model."""

import dataclasses
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from estimators.assessment import Assessment
from estimators.model import Model
from operating_models.arrays import Array, static_field
from operating_models.data import CatchData, Data
from operating_models.dimensions import Dimensions
from operating_models.errors import InputError
from operating_models.observation.bins import Ages
from operating_models.observation.compositions import Composition
from operating_models.truth import Truth


class Link(eqx.Module):
    """Where a series of the estimator's comes from. A row of -1 is one that the truth lacks."""

    source: str = static_field()
    rows: tuple[int, ...] = static_field()
    bins: Float[Array, "true_bin bin"] | None = None

    def take(self, table: Array) -> Array:
        if self.rows == tuple(range(len(table))):
            return table
        rows = np.array(self.rows)
        return (table[rows].T + np.where(rows < 0, np.nan, 0)).T


class Pairing(eqx.Module):
    """Puts a truth's observations into an estimator's series.

    The estimator keeps its own years, standard deviations, timings and sample sizes, since those
    are its assumptions. Series are paired by name, and those left over by their order.
    """

    years: tuple[int, int] = static_field()
    fleets: Float[Array, "true_fleet fleet"]
    indices: dict[str, Link]
    compositions: dict[str, Link]

    @staticmethod
    def of(truth: Truth, estimator: Model) -> "Pairing":
        own, true = estimator.dims, truth.stock.dims
        if own.first_year < true.first_year or own.last_year > true.last_year:
            raise _lacking(
                f"catch from {own.first_year} to {own.last_year}",
                f"it runs from {true.first_year} to {true.last_year}",
            )
        indices = {}
        surveys = [x.name for x in truth.stock.surveys]
        for name, source in _pair(_survey_names(estimator), surveys, "the index").items():
            years = estimator.data.indices[name].years, truth.design.indices[source].years
            indices[name] = Link(source, _rows(name, *years))
        first = own.first_year - true.first_year
        fleets, samples = _fleets(truth, estimator), _compositions(truth, estimator)
        return Pairing((first, first + own.n_years), fleets, indices, samples)

    def __call__(self, simulated: Data, own: Data) -> Data:
        catch = simulated.catch.value[slice(*self.years)] @ self.fleets
        indices = {
            name: dataclasses.replace(
                own.indices[name], value=link.take(simulated.indices[link.source].value)
            )
            for name, link in self.indices.items()
        }
        compositions = {}
        for name, link in self.compositions.items():
            table = link.take(simulated.compositions[link.source].proportions)
            if link.bins is not None:
                table = table @ link.bins
                table = table / jnp.sum(table, axis=1, keepdims=True)
            compositions[name] = dataclasses.replace(own.compositions[name], proportions=table)
        return Data(CatchData(catch, own.catch.sd), indices, compositions)

    def notes(self) -> list[str]:
        links = [*self.indices.items(), *self.compositions.items()]
        return [
            f"The estimator's '{name}' is given the truth's '{link.source}'."
            for name, link in links
            if name != link.source
        ]


def _lacking(what: str, why: str) -> InputError:
    return InputError(f"the estimator needs {what}, which the truth does not produce: {why}")


def _survey_names(model: Model) -> list[str]:
    if isinstance(model, Assessment):
        return [survey.name for survey in model.stock.surveys]
    return list(model.data.indices)


def _pair(wanted: Sequence[str], offered: Sequence[str], what: str) -> dict[str, str]:
    spare = [name for name in offered if name not in wanted]
    unpaired = [name for name in wanted if name not in offered]
    if len(unpaired) > len(spare):
        has = f"it has only {', '.join(offered)}" if offered else "it has none of that kind"
        raise _lacking(f"{what} '{unpaired[len(spare)]}'", has)
    return {name: name for name in wanted} | dict(zip(unpaired, spare, strict=False))


def _rows(name: str, wanted: Sequence[int], offered: Sequence[int]) -> tuple[int, ...]:
    left = list(offered)
    rows = []
    for year in wanted:
        rows.append(left.index(year) if year in left else -1)
        if year in left:
            left[rows[-1]] = -1
    if rows and max(rows) < 0:
        raise _lacking(f"'{name}' from {min(wanted)} to {max(wanted)}", "no year is in common")
    return tuple(rows)


def _fleets(truth: Truth, estimator: Model) -> Float[Array, "true_fleet fleet"]:
    offered = [fleet.name for fleet in truth.stock.fleets]
    if estimator.data.catch.value.shape[1] == 1 or not isinstance(estimator, Assessment):
        return np.ones((len(offered), 1))
    wanted = [fleet.name for fleet in estimator.stock.fleets]
    paired = _pair(wanted, offered, "the catch of fleet")
    if len(offered) > len(wanted):
        raise InputError(
            f"the truth has {len(offered)} fleets and the estimator {len(wanted)}: "
            "the estimator needs the same number, or one for the total catch"
        )
    return np.array([[paired[name] == source for name in wanted] for source in offered], float)


def _compositions(truth: Truth, estimator: Model) -> dict[str, Link]:
    if not isinstance(estimator, Assessment):
        return {}
    links = {}
    offered = {sample.name: sample for sample in truth.stock.compositions}
    for kind in {sample.bins.kind for sample in estimator.stock.compositions}:
        wanted = {x.name: x for x in estimator.stock.compositions if x.bins.kind == kind}
        alike = [name for name, sample in offered.items() if sample.bins.kind == kind]
        for name, source in _pair(
            _catch_first(wanted), _catch_first(offered, alike), f"the {kind}"
        ).items():
            years = estimator.data.compositions[name].years, truth.design.compositions[source].years
            bins = _bins(wanted[name], estimator.dims, offered[source], truth.stock.dims)
            links[name] = Link(source, _rows(name, *years), bins)
    return links


def _catch_first(samples: Mapping[str, Composition], names: list[str] | None = None) -> list[str]:
    return sorted(samples if names is None else names, key=lambda x: samples[x].sampled != "catch")


def _bins(
    wanted: Composition, dims: Dimensions, offered: Composition, true_dims: Dimensions
) -> Float[Array, "true_bin bin"] | None:
    labels, true_labels = wanted.bins.labels(dims), offered.bins.labels(true_dims)
    if np.array_equal(labels, true_labels):
        return None
    if not np.isin(labels, true_labels).all():
        raise _lacking(
            f"'{wanted.name}' in {wanted.bins.kind} {labels[0]:g} to {labels[-1]:g}",
            f"its '{offered.name}' has {len(true_labels)} bins, {true_labels[0]:g} to {true_labels[-1]:g}",
        )
    place = np.searchsorted(labels, true_labels, side="right").clip(1) - 1
    kept = np.ones(len(true_labels), bool)
    if isinstance(wanted.bins, Ages) and wanted.bins.tails == "drop":
        kept = (true_labels >= labels[0]) & (true_labels.clip(max=dims.last_age) <= labels[-1])
    return np.eye(len(labels))[place] * kept[:, None]
