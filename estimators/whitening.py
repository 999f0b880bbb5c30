"""Coordinates in which the objectives of a whole batch are nearly round."""

import numpy as np

from estimators.batch import Batch
from estimators.curvature import inverse_root, rough_curvature
from estimators.layout import Layout, Matrix, Moving, Vector
from estimators.surface import locate

PILOTS = 8
_LEAST_COMPARED = 4
_ALIKE = 0.75


def whitening(pilot: Batch, from_catch: bool, moving: Moving | None = None) -> Matrix:
    """The inverse root of the first few members' mean Hessian, at their own values.

    Parameters that are not `moving` are held where they start.
    """
    hessian = _mean(_hessians(pilot, from_catch))
    moving = np.ones(len(hessian), bool) if moving is None else moving
    block, root = np.ix_(moving, moving), np.zeros_like(hessian)
    root[block] = inverse_root(hessian[block])
    return root


def early_whitenings(pilot: Batch) -> list[Matrix]:
    """For the stages that bring a distant start close, with F in plain terms and a loose catch.

    The first moves only the stock's scale, F and recruits. Selectivity that is freed before the
    year classes are in place can run off to where it has no gradient.
    """
    layout = Layout(pilot.model.parameters)
    cohorts = np.isin(layout.owners, ("recruitment_deviations", "initial_deviations"))
    first = layout.steady & (cohorts | (layout.phases == layout.phases.min()))
    return [whitening(pilot.with_early_catch_sd(), False, x) for x in (first, layout.steady)]


def coordinates(pilot: Batch) -> tuple[bool, Matrix]:
    """Whether to measure F from the catch, and the whitening that goes with that choice.

    Measuring it so makes members' Hessians alike where the catch is precise. Under heavy fishing it
    does not, since a stock that must give a set catch then magnifies every change in its past.
    """
    if not any(p.name.endswith(".log_f") for p in pilot.model.parameters):
        return False, whitening(pilot, False)
    scatter, root = _scatter(pilot, True)
    if scatter < _ALIKE:
        return True, root
    plain_scatter, plain_root = _scatter(pilot, False)
    return (True, root) if scatter < plain_scatter else (False, plain_root)


def suits_from_catch(pilot: Batch) -> bool:
    return coordinates(pilot)[0]


def _hessian(one: Batch, from_catch: bool, shift: Vector | float = 0.0) -> Matrix:
    return rough_curvature(one, locate(one, from_catch)[0] + shift, from_catch).hessian


def _hessians(pilot: Batch, from_catch: bool) -> list[Matrix]:
    return [_hessian(pilot.take([i]), from_catch) for i in range(min(PILOTS, pilot.size))]


def _mean(hessians: list[Matrix]) -> Matrix:
    finite = [hessian for hessian in hessians if np.isfinite(hessian).all()]
    return np.mean(finite, axis=0) if finite else np.eye(len(hessians[0]))


def _scatter(pilot: Batch, from_catch: bool) -> tuple[float, Matrix]:
    """The typical error of the shared whitening in one direction, and that whitening.

    Where members are few, points about a standard error from the first stand in for more.
    """
    hessians = _hessians(pilot, from_catch)
    mean = _mean(hessians)
    root, lacking = inverse_root(mean), max(_LEAST_COMPARED - len(hessians), 0)
    shifts = np.random.default_rng(0).normal(size=(lacking, len(root))) @ root
    hessians += [_hessian(pilot.take([0]), from_catch, shift) for shift in shifts]
    with np.errstate(all="ignore"):
        distances = [np.linalg.norm(root @ (hessian - mean) @ root) for hessian in hessians]
    return float(np.median(np.nan_to_num(distances, nan=np.inf)) / np.sqrt(len(root))), root
