"""The assessment inside the loop: a batch of fits, each from its last estimate."""

import dataclasses
from dataclasses import dataclass, field

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from estimators import newton
from estimators.batch import Batch
from estimators.curvature import inverse_root, rough_curvature
from estimators.layout import Layout, Matrix, Vector
from estimators.model import Model
from estimators.pairing import Pairing
from estimators.quasi_newton import bfgs_init, bfgs_step
from estimators.refit import FitOptions, whitening
from estimators.status import Status
from estimators.surface import Surface, Vectors, inspect, pack
from operating_models.arrays import Array, Scalar, member
from operating_models.data import Data
from operating_models.programs import in_turn, program

TOLERANCE = FitOptions().tolerance
# A fit takes about ten steps. One that takes more than this is lost, and is retried on its own.
_STEPS = 250
_STEPS_FROM_AFAR = 500
_CLOSE = 0.1
# A hopeless fit comes back every year, so a retry must end soon.
_NEWTON_STEPS = 30

Matrices = Float[Array, "member parameter parameter"]


class Fits(eqx.Module):
    """Each member's last good estimate, with F measured from the catch, and how its last fit went.

    `memory` is the inverse Hessian that BFGS ended with, in whitened terms. It holds how this
    member differs from the pilots, which is much the same next year.
    """

    x: Vectors
    memory: Matrices
    status: Int[Array, " member"]
    evaluations: Int[Array, " member"]
    retried: Bool[Array, " member"]
    ever_converged: Bool[Array, " member"]

    @staticmethod
    def starting(x: Vector, size: int) -> "Fits":
        zeros, never = np.zeros(size, int), np.zeros(size, bool)
        memory = np.tile(np.eye(len(x)), (size, 1, 1))
        return Fits(np.tile(x, (size, 1)), memory, zeros, zeros, never, never)


@program()
def paired(pairing: Pairing, data: Data, own: Data) -> Data:
    return jax.vmap(lambda data: pairing(data, own))(data)


@program(hot=True)
def descend(
    batch: Batch,
    x: Vectors,
    memory: Matrices,
    root: Matrix,
    from_catch: Scalar,
    tolerance: Scalar,
    limit: Int[Array, ""],
) -> tuple[Vectors, Matrices, Int[Array, " member"], Int[Array, " member"]]:
    """BFGS on x + root z, from z = 0 and the inverse Hessian in `memory`."""

    def one(model: Model, x: Vector, memory: Matrix) -> tuple[Array, ...]:
        surface = Surface(model, from_catch)
        end = jax.lax.while_loop(
            lambda state: state.status < 0,
            lambda state: bfgs_step(
                lambda z: surface.objective(x + root @ z), state, tolerance, limit
            ),
            bfgs_init(len(x))._replace(inverse_hessian=memory),
        )
        return x + root @ end.z, end.inverse_hessian, end.status, end.evaluations

    return batch.map(one, x, memory, over=in_turn)


@dataclass(frozen=True)
class Assessor:
    """Fits `model` at any horizon. All that it starts with comes from its own fits to pilots.

    `start` is the first fit of the first pilot, and `roots` has a whitening for each horizon. If
    replicates have pasts of their own, `early_roots` bring each one's first fit close.
    """

    model: Model
    pairing: Pairing
    own_pasts: bool
    start: Vector | None = None
    plain_start: Vector | None = None
    early_roots: tuple[Matrix, ...] = ()
    roots: dict[int, Matrix] = field(default_factory=dict)

    def batch(self, data: Data, horizon: int) -> Batch:
        """The truth's data as the model takes them. It sees only the first `horizon` years."""
        own = paired(self.pairing, data, self.model.data)
        return Batch.of(self.model, data=own, horizon=np.full(len(own.catch.value), horizon))

    def started(self, pilots: Batch) -> "Assessor":
        """With the first assessment made from the model's own initial values."""
        for i in range(pilots.size if self.own_pasts else 1):
            one = pilots.take([i])
            descent = newton.descend_in_phases(one)
            if descent.status == Status.CONVERGED:
                break
        plain = pack(one)[0] if descent.status == Status.NOT_FINITE else descent.x
        found = inspect(one, plain[None], False)
        # Next year's F should start at its guess from the catch, and later years' likewise.
        start = np.where(self._unused_f(one), 0, found.from_catch[0])
        near = one.starting_at(found.point.values)
        stages = (near.relaxed(), near) if self.own_pasts else ()
        early = tuple(whitening(stage, False, hold_spread=True) for stage in stages)
        return dataclasses.replace(
            self, start=start, plain_start=plain, early_roots=early, roots={}
        )

    def first_starts(self, batch: Batch) -> Fits:
        fits = Fits.starting(self.start, batch.size)
        if not self.own_pasts:
            return fits
        # Measuring F from the catch goes astray from afar, so come close in plain terms.
        x = np.tile(self.plain_start, (batch.size, 1))
        for stage, root in zip((batch.relaxed(), batch), self.early_roots, strict=True):
            x = descend(stage, x, fits.memory, root, False, _CLOSE, _STEPS_FROM_AFAR)[0]
        near = np.where(self._unused_f(batch), 0, inspect(batch, x, False).from_catch)
        return dataclasses.replace(fits, x=near)

    def fit(self, batch: Batch, last: Fits, root: Matrix | None = None) -> Fits:
        """A member whose fit fails, even on a retry, keeps its last estimate."""
        root = self.roots[int(batch.horizon[0])] if root is None else root
        x, memory, status, evaluations = descend(
            batch, last.x, last.memory, root, True, TOLERANCE, _STEPS
        )
        retried = status != Status.CONVERGED
        if retried.any():
            x, memory, status = np.array(x), np.array(memory), np.array(status)
            memory[retried] = np.eye(len(root))
            for i in np.flatnonzero(retried):
                x[i], status[i] = self._retry(batch.take([i]), x[i], last.x[i])
        good = status == Status.CONVERGED
        x = np.where(good[:, None], np.where(self._unused_f(batch), 0, x), last.x)
        return Fits(x, memory, status, evaluations, retried, last.ever_converged | good)

    def learn(self, batch: Batch, last: Fits, pilots: int) -> Fits:
        """Fit the pilots, who lead the batch, and keep the whitening at their optima."""
        rough = self._whitening(batch, last.x, range(min(2, pilots)))
        blank = Fits.starting(last.x[0], batch.size).memory
        fits = self.fit(batch, dataclasses.replace(last, memory=blank), rough)
        good = np.flatnonzero(fits.status[:pilots] == Status.CONVERGED).tolist()
        root = self._whitening(batch, fits.x, good) if good else rough
        self.roots[int(batch.horizon[0])] = root
        return fits

    def _whitening(self, batch: Batch, x: Vectors, members: range | list[int]) -> Matrix:
        found = [rough_curvature(batch.take([i]), x[i], True).hessian for i in members]
        hessians = np.array([hessian for hessian in found if np.isfinite(hessian).all()])
        if not len(hessians):
            return np.eye(x.shape[1]) / 100
        # A pilot whose fishery was closed in some year says nothing of that year's F.
        curvatures = np.diagonal(hessians, axis1=1, axis2=2)
        informed = np.sum(curvatures != 0, axis=0)
        weights = np.maximum(informed, 1) ** -0.5
        hessian = hessians.sum(axis=0) * np.outer(weights, weights)
        rows, fleets = self._f_places()
        for k in np.unique(fleets[rows >= 0]):
            own = (fleets == k) & (rows >= 0) & (rows < batch.horizon[0])
            known, unknown = own & (informed > 0), own & (informed == 0)
            if known.any():
                hessian[unknown, unknown] = np.median(hessian[known, known])
        return inverse_root(hessian)

    def _retry(self, one: Batch, stopped: Vector, last: Vector) -> tuple[Vector, Status]:
        """Newton's method from where it stopped; failing that, in plain terms from last time."""
        descent = newton.descend(one, stopped, True, max_steps=_NEWTON_STEPS)
        if descent.status == Status.CONVERGED:
            return descent.x, descent.status
        near = one.starting_at(inspect(one, last[None], True).point.values)
        descent = newton.descend(one, pack(near)[0], False, max_steps=2 * _NEWTON_STEPS)
        return member(inspect(one, descent.x[None], False).from_catch, 0), descent.status

    def _f_places(self) -> tuple[Int[Array, " parameter"], Int[Array, " parameter"]]:
        """The year's row and the fleet of each element that is a ln F, and -1 for the others."""
        layout = Layout(self.model.parameters)
        owners, rows, fleets = np.array(layout.owners), *np.full((2, layout.size), -1)
        for k, fleet in enumerate(self.model.stock.fleets):  # type: ignore[attr-defined]
            if (own := owners == f"{fleet.name}.log_f").any():
                rows[own] = np.flatnonzero(self.model.parameter(f"{fleet.name}.log_f").estimated)
                fleets[own] = k
        return rows, fleets

    def _unused_f(self, batch: Batch) -> Bool[Array, " parameter"]:
        return self._f_places()[0] >= batch.horizon[0]
