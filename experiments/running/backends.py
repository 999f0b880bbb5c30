"""Where batches run: on this machine's devices, or on a Dask cluster."""

import contextlib
import itertools
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax

from experiments.running.devices import cache_folder, configure
from experiments.running.jobs import Chunk
from experiments.running.worker import Worker
from operating_models.compiling.cores import cores, one_blas_thread
from operating_models.compiling.programs import compilations
from operating_models.errors import InputError

_CONNECT_SECONDS = 20
_LOCAL_CLUSTER = {
    # No dashboard will show what the workers' profilers find.
    "distributed.worker.profile.enabled": False,
    # Dask's default returns freed memory at once, so each batch would fault its pages in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


@dataclass(frozen=True)
class Backend:
    """`submit(cell, start, stop)` starts on those replicates of one job."""

    submit: Callable[[int, int, int], "Future[Chunk]"]
    workers: Callable[[], int]


@contextlib.contextmanager
def local(workers: Sequence[Worker], threads: int | None) -> Iterator[Backend]:
    """Threads take batches in turn, each on its own device. They share one CPU device, because
    a compiled program releases the interpreter and its small kernels keep to one core."""
    devices = jax.local_devices()
    lanes = max(cores(), len(devices)) if devices[0].platform == "cpu" else len(devices)
    # A second batch in progress fills the gaps while the first is handed between threads.
    count = threads or (1 if cores() == 1 == lanes else 2 * lanes)
    turns, own = itertools.cycle(devices if len(devices) > 1 else [None]), threading.local()

    def run(cell: int, start: int, stop: int) -> Chunk:
        if not hasattr(own, "device"):
            own.device = next(turns)
        with jax.default_device(own.device):
            return workers[cell](start, stop)

    pool = ThreadPoolExecutor(count)
    try:
        yield Backend(lambda *task: pool.submit(run, *task), lambda: count)
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def dask(
    workers: Sequence[Worker], processes: int | None, scheduler: str | None
) -> Iterator[Backend]:
    """Jobs travel with the tasks and results come back, so workers need no shared disk."""
    try:
        import cloudpickle
        from dask import config
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError("the dask back end needs its extra: install shoal-mse[dask]") from None
    with contextlib.ExitStack() as stack:
        if not scheduler:
            stack.enter_context(config.set(_LOCAL_CLUSTER))
        address = scheduler or stack.enter_context(
            LocalCluster(
                n_workers=processes or cores(),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
            )
        )
        try:
            client = stack.enter_context(Client(address, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError):
            raise InputError(f"no Dask scheduler answers at {scheduler}") from None
        # A task, unlike scattered data, is made again if the worker that held it dies.
        held = [client.submit(bytes, cloudpickle.dumps(worker), pure=False) for worker in workers]
        pool = client.get_executor(pure=False)

        def threads() -> int:
            return max(sum(client.nthreads().values()), 1)

        yield Backend(lambda cell, *rows: pool.submit(_run_remotely, held[cell], *rows), threads)


_unpacked: dict[int, Any] = {}


def _run_remotely(packed: bytes, start: int, stop: int) -> Chunk:
    if hash(packed) not in _unpacked:
        configure("auto", cache_folder())
        _unpacked[hash(packed)] = pickle.loads(packed)
        one_blas_thread()
    before = compilations.seconds
    chunk = _unpacked[hash(packed)](start, stop)
    chunk.seconds["compile"] = compilations.seconds - before
    return chunk
