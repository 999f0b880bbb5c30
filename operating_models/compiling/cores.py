"""The processor cores that this process may use."""

import os

from threadpoolctl import threadpool_limits


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_blas_thread() -> threadpool_limits:
    """The matrices are small, and idle BLAS threads spin on the cores that batches need."""
    import scipy.linalg  # noqa: F401  JAX uses SciPy's BLAS, which must be loaded to be limited

    return threadpool_limits(1)
