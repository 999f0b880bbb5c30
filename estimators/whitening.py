"""Coordinates in which a whole batch's objectives are nearly round."""

import numpy as np

from estimators.batch import Batch
from estimators.layout import Layout, Matrix
from estimators.surface import curvature, locate

PILOTS = 8
# No direction is taken to have a standard error above 1 / sqrt(this), however flat it looks.
_LEAST_CURVATURE = 0.25


def inverse_root(hessian: Matrix) -> Matrix:
    """The symmetric inverse square root, with every curvature made positive and not too small."""
    sizes, axes = np.linalg.eigh(hessian)
    return (axes / np.sqrt(np.maximum(np.abs(sizes), _LEAST_CURVATURE))) @ axes.T


def whitening(batch: Batch, from_catch: bool = True) -> Matrix:
    """From the mean Hessian of the first few members, at their own values."""
    pilots = [batch.take([i]) for i in range(min(PILOTS, batch.size))]
    hessians = [curvature(x, locate(x, from_catch), from_catch).hessian[0] for x in pilots]
    finite = [hessian for hessian in hessians if np.isfinite(hessian).all()]
    if not finite:
        return np.eye(Layout(batch.model.parameters).size)
    return inverse_root(np.mean(finite, axis=0))
