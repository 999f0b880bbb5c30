"""Running the replicates of some jobs, from wherever an earlier try stopped."""

import contextlib
import hashlib
import itertools
import json
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
import xarray as xr

from experiments import backends
from experiments.devices import fitting_batch_size
from experiments.folder import locked
from experiments.jobs import Chunk, Job
from experiments.merging import Summariser, finish
from experiments.output import plain
from experiments.progress import progress
from experiments.results import Results, provenance
from experiments.store import Store
from operating_models.errors import InputError
from operating_models.limits import MAX_BATCH, MAX_REPLICATES
from operating_models.programs import compilations

_FIRST_CHECK = 128


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How many replicates to run, and where. Only `seed` changes what any replicate gives.

    With `mc_error`, the run stops at the first of 128, 256, 512... replicates whose Monte Carlo
    errors are that small, or else at `replicates`. `out` is a folder in which to keep the results,
    and to resume from.
    """

    replicates: int = 1000
    seed: int = 1
    mc_error: float | None = None
    out: Path | str | None = None
    overwrite: bool = False
    report: bool = True
    progress: bool = False
    batch_size: int | None = None
    workers: int | None = None
    backend: Literal["local", "dask"] = "local"
    scheduler: str | None = None

    def __post_init__(self) -> None:
        ranges = {
            "replicates": (1, MAX_REPLICATES),
            "seed": (0, 2**32 - 1),
            "batch_size": (1, MAX_BATCH),
            "workers": (1, 1024),
        }
        for name, (least, most) in ranges.items():
            value = getattr(self, name)
            if value is not None and not (least <= value <= most and value == int(value)):
                raise InputError(
                    f"{name} must be a whole number from {least} to {most:,}, not {value}"
                )
        if self.mc_error is not None and not self.mc_error > 0:
            raise InputError(f"mc_error must be above 0, not {self.mc_error}")
        if self.backend not in ("local", "dask"):
            raise InputError(f"the back end must be local or dask, not '{self.backend}'")
        if self.scheduler and self.backend != "dask":
            raise InputError("a scheduler needs --backend dask")

    def batch_for(self, job: Job) -> int:
        return self.batch_size or fitting_batch_size(job.bytes_per_replicate(), self.replicates)


@dataclass
class Experiment:
    """Jobs, by the name of their group in results.h5, and how to sum their results up.

    `inputs` are the parts that a resumed run must share, by the words that a refusal uses for them.
    `header` is whatever else results.h5 should hold. `compiled_before` is the count of seconds spent
    compiling when work on the experiment began.
    """

    kind: str
    jobs: dict[str, Job]
    summarise: Summariser
    inputs: Mapping[str, Any]
    header: xr.DataTree = field(default_factory=xr.DataTree)
    warnings: list[str] = field(default_factory=list)
    compiled_before: float = field(default_factory=lambda: compilations.seconds)

    def described(self, seed: int) -> xr.DataTree:
        # A job's numbers come from a fit, and differ in their last digits between machines.
        words = [x for job in self.jobs.values() for x in jax.tree.leaves(job.identity())]
        parts = {**self.inputs, "settings": [x for x in words if isinstance(x, str)]}
        fingerprint = {"seed": seed} | {name: _digest(part) for name, part in parts.items()}
        header = self.header.copy()
        header.attrs = header.attrs | provenance(self.kind)
        header.attrs |= {
            "seed": seed,
            "fingerprint": json.dumps(fingerprint),
            "cells": json.dumps(list(self.jobs)),
            "notes": json.dumps(self.warnings),
        }
        return header


def _digest(part: Any) -> str:
    text = json.dumps(plain(part), sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def run(experiment: Experiment, plan: Plan) -> Results:
    with contextlib.ExitStack() as stack:
        folder = Path(plan.out or stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(locked(folder))
        stack.enter_context(backends.one_blas_thread())
        store, header = Store(folder), experiment.described(plan.seed)
        store.begin(header, plan.overwrite)
        work = _Work(experiment, plan, store, stack)
        for target in _targets(plan, store.merged):
            store.begin(header, overwrite=False)
            work.reach(target)
            results = finish(store, experiment.summarise, target, work.seconds())
            error = results.summary["mc_error"]
            if plan.mc_error is None or (error is not None and error <= plan.mc_error):
                break
            if target < plan.replicates:
                results.arrays.close()
        else:
            results.warnings.append(
                f"The Monte Carlo error is still above {plan.mc_error:g} after all the replicates."
            )
        if plan.out is None:
            results.arrays.load().close()
        else:
            results.save_summaries(folder, plan.report)
        return results


def _targets(plan: Plan, merged: int) -> list[int]:
    """A folder that already has more replicates than were asked for keeps them."""
    checks = [_FIRST_CHECK << i for i in range(20)] if plan.mc_error else []
    return [n for n in checks if merged <= n < plan.replicates] + [max(plan.replicates, merged)]


class _Work:
    """Hands out the batches that the store lacks, and keeps what comes back."""

    def __init__(
        self, experiment: Experiment, plan: Plan, store: Store, stack: contextlib.ExitStack
    ):
        self.jobs, self.plan, self.store, self.stack = (
            list(experiment.jobs.values()),
            plan,
            store,
            stack,
        )
        self.backend: backends.Backend | None = None
        self.shares: Counter[str] = Counter()
        self.busy = self.remote_compile = 0.0
        self.counted = experiment.compiled_before

    def seconds(self) -> dict[str, float]:
        """Wall-clock time since the last call, shared among the stages as the workers' own time was."""
        compiling = compilations.seconds + self.remote_compile - self.counted
        total = sum(self.shares.values()) or 1.0
        stages = {name: self.busy * share / total for name, share in self.shares.items()}
        self.counted, self.busy = self.counted + compiling, 0.0
        return {"compile": compiling, "simulate": 0.0, "fit": 0.0} | stages

    def reach(self, replicates: int) -> None:
        lacking = [~self.store.done(cell, replicates) for cell in range(len(self.jobs))]
        total, left = replicates * len(self.jobs), sum(int(x.sum()) for x in lacking)
        if not left:
            return
        started = time.perf_counter() - compilations.seconds - self.remote_compile
        with progress(total - left, total, self.plan.progress) as advance:
            self.backend = self.backend or self._start()
            # Cells advance together, so that a run cut short can still be summarised.
            queues = [
                _batches(i, x, self.plan.batch_for(self.jobs[i])) for i, x in enumerate(lacking)
            ]
            tasks = (task for row in itertools.zip_longest(*queues) for task in row if task)
            self._drain(self.backend, tasks, advance)
        self.busy += time.perf_counter() - compilations.seconds - self.remote_compile - started

    def _start(self) -> backends.Backend:
        plan, started = self.plan, compilations.clock()
        workers = [
            backends.prepared_worker(job, plan.seed, plan.batch_for(job)) for job in self.jobs
        ]
        self.jobs = [worker.job for worker in workers]
        self.shares["fit"] += compilations.clock() - started
        if plan.backend == "dask":
            return self.stack.enter_context(backends.dask(workers, plan.workers, plan.scheduler))
        return self.stack.enter_context(backends.local(workers, plan.workers))

    def _drain(
        self,
        backend: backends.Backend,
        tasks: Iterator[tuple[int, int, int]],
        advance: Callable[[int, int], None],
    ) -> None:
        running: dict[Future[Chunk], tuple[int, int, int]] = {}
        while True:
            workers = backend.workers()
            for task in itertools.islice(tasks, max(3 * workers - len(running), 0)):
                running[backend.submit(*task)] = task
            if not running:
                return
            for future in wait(running, timeout=5, return_when=FIRST_COMPLETED).done:
                (cell, start, stop), chunk = running.pop(future), future.result()
                self.store.add(cell, self.jobs[cell], start, chunk.arrays)
                self.remote_compile += chunk.seconds.pop("compile", 0.0) / workers
                self.shares.update(chunk.seconds)
                advance(stop - start, chunk.failed)


def _batches(cell: int, lacking: np.ndarray, size: int) -> Iterator[tuple[int, int, int]]:
    edges = np.flatnonzero(np.diff(lacking, prepend=False, append=False)).reshape(-1, 2)
    for first, end in edges.tolist():
        yield from ((cell, start, min(start + size, end)) for start in range(first, end, size))
