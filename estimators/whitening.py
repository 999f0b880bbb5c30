"""Coordinates in which the objectives of a whole batch are nearly round."""

import numpy as np

from estimators.batch import Batch
from estimators.curvature import inverse_root, rough_curvature
from estimators.layout import Layout, Matrix
from estimators.surface import locate
from operating_models.recruitment import SPREAD_PARAMETERS

PILOTS = 8


def whitening(pilot: Batch, from_catch: bool, hold_spread: bool = False) -> Matrix:
    """The inverse root of the first few members' mean Hessian, at their own values."""
    members = [pilot.take([i]) for i in range(min(PILOTS, pilot.size))]
    hessians = [rough_curvature(x, locate(x, from_catch)[0], from_catch).hessian for x in members]
    finite = [hessian for hessian in hessians if np.isfinite(hessian).all()]
    owners = Layout(pilot.model.parameters).owners
    hessian = np.mean(finite, axis=0) if finite else np.eye(len(owners))
    moving = ~(np.isin(owners, SPREAD_PARAMETERS) & hold_spread)
    block, root = np.ix_(moving, moving), np.zeros_like(hessian)
    root[block] = inverse_root(hessian[block])
    return root


def suits_from_catch(pilot: Batch) -> bool:
    """Whether measuring F from the catch brings the objective nearer to a quadratic.

    It does where the catch is precise. Under heavy fishing it does not, since a stock that must
    give a set catch then magnifies every change in its past.
    """
    one = pilot.take([0])
    if not any(p.name.endswith(".log_f") for p in one.model.parameters):
        return False
    return _bending(one, True) < _bending(one, False)


def _bending(one: Batch, from_catch: bool) -> float:
    """How far the whitened Hessian changes over a step of about one standard error each way."""
    x = locate(one, from_catch)[0]
    here = rough_curvature(one, x, from_catch).hessian
    if not np.isfinite(here).all():
        return np.inf
    root = inverse_root(here)
    step = root @ np.random.default_rng(0).choice([-1.0, 1.0], len(x))
    there = rough_curvature(one, x + step, from_catch).hessian
    if not np.isfinite(there).all():
        return np.inf
    return float(np.linalg.norm(root @ (there - here) @ root))
