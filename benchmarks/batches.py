"""The speed of rolling windows, and memory against the number of jobs."""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

from loky import ProcessPoolExecutor

import dtsm_jax as dtsm
from benchmarks.common import (
    Measure,
    count,
    machine,
    print_measures,
    quiet_fit,
    reference_path,
    timed,
)

_WINDOW = 216
_TURNS = 4


def windows(n_jobs: int) -> Iterator[dtsm.JSZ]:
    """Yield models on 18-year windows from 1972 on.

    After the last window, they start again with another g.
    """
    frame = dtsm.read_yields(
        reference_path("data", "liu_wu_monthly.csv"), [12, 24, 36, 48, 60, 84, 120], "1972"
    ).to_frame()
    for job in range(n_jobs):
        lap, first = divmod(job, len(frame) - _WINDOW)
        yield dtsm.JSZ(dtsm.YieldPanel(frame.iloc[first : first + _WINDOW]), g=100 + lap)


def loop_seconds(models: list[dtsm.JSZ], draws: int) -> float:
    """Return the time of single fits, with their convergence checks."""
    return timed(lambda: len([quiet_fit(model, draws=draws) for model in models]))[0]


def batch_seconds(n_jobs: int, draws: int, part: slice = slice(None), group_size: int | None = None) -> float:
    """Return the time of `fit_many` on some of the windows."""
    models = list(windows(n_jobs))[part]
    return timed(lambda: len(dtsm.fit_many(models, draws=draws, group_size=group_size)))[0]


def stored_peak(n_jobs: int, draws: int) -> float:
    """Write a batch to disk, and return the sum of its processes' peak memory in GB. That needs Linux."""
    with tempfile.TemporaryDirectory() as scratch:
        assert not dtsm.fit_many(windows(n_jobs), checkpoint=scratch, draws=draws).errors
    pids = os.getpid(), *(child.pid for child in multiprocessing.active_children())
    peaks = (Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0] for pid in pids)
    return sum(map(int, peaks)) * 1024 / 1e9


def rolling(n_jobs: int, draws: int) -> list[Measure]:
    """The loop runs in a process that may use one core. That needs Linux.

    It takes turns with the batch, a quarter of the windows at a time, because a machine's speed drifts.
    """
    models, loop, later = list(windows(n_jobs)), 0.0, 0.0
    core = {min(os.sched_getaffinity(0))}
    with ProcessPoolExecutor(1, initializer=os.sched_setaffinity, initargs=(0, core)) as pinned:
        pinned.submit(loop_seconds, models[:1], draws).result()
        first = batch_seconds(n_jobs, draws)
        for turn in range(_TURNS):
            later += batch_seconds(n_jobs, draws, part := slice(turn, None, _TURNS))
            loop += pinned.submit(loop_seconds, models[part], draws).result()
    return [
        Measure(
            f"{n_jobs} rolling windows, against a compiled loop on one core",
            f"{loop / later:.2f} times faster ({later:.0f} s against {loop:.0f} s)",
            "1.7 times",
            loop >= 1.7 * later,
        ),
        Measure(
            "The same when the batch must start its processes and compile there",
            f"{loop / first:.2f} times faster ({first:.0f} s)",
        ),
    ]


def grouped(n_jobs: int, draws: int) -> list[Measure]:
    """Compare groups of four under one `vmap` with single jobs. The first two batches compile."""
    *_, fours, singles = (batch_seconds(n_jobs, draws, group_size=size) for size in (4, 1, 4, 1))
    return [Measure("Groups of four, against single jobs", f"{fours / singles:.2f} times the time")]


def memory(n_jobs: int, draws: int) -> list[Measure]:
    """Compare the peak memory of two batches that are written to disk, each from a new process."""
    store = [sys.executable, "-m", "benchmarks.batches", "store", f"--draws={draws}"]
    few, many = (float(subprocess.check_output([*store, f"--jobs={each}"])) for each in (n_jobs, 10 * n_jobs))
    return [
        Measure(
            f"Peak memory of {10 * n_jobs:,} jobs against {n_jobs}",
            f"{many / few:.2f} times ({many:.2f} GB)",
            "at most 1.3",
            many <= 1.3 * few,
        )
    ]


if __name__ == "__main__":
    parts = {"rolling": rolling, "grouped": grouped, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=[*parts, "store"], help="store is a step of memory")
    parser.add_argument("--jobs", type=count, default=200)
    parser.add_argument("--draws", type=count, default=5000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dtsm.ConvergenceWarning)
    if arguments.part == "store":
        print(stored_peak(arguments.jobs, arguments.draws))
    else:
        print(machine())
        print_measures(parts[arguments.part](arguments.jobs, arguments.draws))
