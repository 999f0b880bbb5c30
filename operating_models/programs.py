"""Compiled programs that take and return NumPy arrays, with the time spent compiling them."""

import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from operating_models.arrays import float64, to_numpy

_Result = TypeVar("_Result")


class _Ledger:
    """Compilations take turns, so that their seconds can be taken off a wall-clock time."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.seconds = 0.0
        self.count = 0


compilations = _Ledger()


class Program(Generic[_Result]):
    """`function`, compiled in float64 once for each structure of its arguments.

    Positional arguments are trees of arrays. Keyword arguments are part of the structure.
    """

    def __init__(self, function: Callable[..., _Result]) -> None:
        self.function = function
        self._compiled: dict[Hashable, Any] = {}

    @float64
    def __call__(self, *arrays: Any, **options: Hashable) -> _Result:
        leaves, tree = jax.tree.flatten(arrays)
        leaves = [np.asarray(leaf) for leaf in leaves]
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = (tree, shapes, tuple(options.items()), jax.config.values["jax_default_device"])
        if key not in self._compiled:
            with compilations.lock:
                if key not in self._compiled:
                    self._compiled[key] = self._compile(tree, leaves, options)
        return to_numpy(self._compiled[key](*leaves))

    def _compile(self, tree: Any, leaves: list[np.ndarray], options: dict[str, Hashable]) -> Any:
        def flat(*leaves: Any) -> _Result:
            return self.function(*jax.tree.unflatten(tree, leaves), **options)

        flat.__name__ = self.function.__name__
        started = time.perf_counter()
        compiled = jax.jit(flat).lower(*leaves).compile()
        compilations.seconds += time.perf_counter() - started
        compilations.count += 1
        return compiled
