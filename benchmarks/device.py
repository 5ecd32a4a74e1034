"""Measure this machine's GPU against its CPU, and check that both give one posterior.

    python -m benchmarks.device            # times and checks; the exit status is 1 if a check fails
    python -m benchmarks.device counts     # dispatches and transfers between host and device

It uses the embedded yields, so it needs no other files. With no accelerator, the CPU rehearses that path: the
checks and the counts then hold, and the times say nothing of a GPU.
"""

import argparse
import collections
import contextlib
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import numpy as np

import dtsm_jax as dtsm
from benchmarks import common
from dtsm_jax.support import lockstep
from dtsm_jax.support.compiled import Compiled
from dtsm_jax.support.transfers import call_each

_MOST_ERRORS = 4.5
_REHEARSED_GB = "16"
_GROUP = 64
_MATURITIES = [1, 3, 6, 12, 36, 60, 120]

Job = Callable[[str], list[dtsm.Fit]]
"""Takes the name of a device."""


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


@contextlib.contextmanager
def on(is_accelerator: bool) -> Iterator[str]:
    """Yield the name of the CPU, or of the accelerator or its stand-in."""
    is_rehearsed = is_accelerator and not has_accelerator()
    with mock.patch.dict(os.environ, {"DTSM_DEVICE_GB": _REHEARSED_GB * is_rehearsed}):
        yield jax.default_backend() if is_accelerator else "cpu"


def panel(start: str = "1952", end: str | None = None) -> dtsm.YieldPanel:
    return dtsm.read_yields(dtsm.datasets.mcculloch_kwon(), _MATURITIES, start, end)


def one_fit(build: Callable[[], dtsm.Model], device: str) -> list[dtsm.Fit]:
    return [common.quiet_fit(build(), draws=25_000, device=device)]


def windows(count: int, group_size: int | None, device: str) -> list[dtsm.Fit]:
    """Fit samples that start a month apart. By default only an accelerator runs them as one group."""
    frame = panel().to_frame()
    models = [dtsm.JSZ(dtsm.YieldPanel(frame.iloc[first:])) for first in range(count)]
    width = group_size or (count if os.environ["DTSM_DEVICE_GB"] or device != "cpu" else 1)
    fits = dtsm.fit_many(models, device=device, group_size=width, memory_gb=16, progress=False)
    assert not fits.errors, fits.errors
    return list(fits)


def errors_apart(one: dtsm.Fit, other: dtsm.Fit) -> float:
    """Return the largest gap in the evidence or in a mean, in standard errors.

    An entry that is rarely other than zero or one has too few such draws for a standard error.
    """
    gaps = [abs(one.log_evidence - other.log_evidence) / np.hypot(one.log_evidence_se, other.log_evidence_se)]
    for pair in zip(common.fit_scalars(one).values(), common.fit_scalars(other).values(), strict=True):
        if all(np.mean(draws != np.median(draws)) > 0.01 for draws in pair):
            error = np.hypot(*(common.by_arviz("mcse", draws) for draws in pair))
            gaps.append(abs(pair[0].mean() - pair[1].mean()) / error)
    return max(gaps)


def compare(n_fits: int) -> bool:
    """Print each job's time on both devices, once compiled. Return whether their posteriors agree."""
    jobs: dict[str, Job] = {
        "JSZ, 100,000 draws": functools.partial(one_fit, lambda: dtsm.JSZ(panel())),
        "AFNS, 100,000 draws": functools.partial(one_fit, lambda: dtsm.AFNS(panel("1972"))),
        f"{n_fits} JSZ windows": functools.partial(windows, n_fits, None),
    }
    gaps = []

    def run(job: Job, is_accelerator: bool) -> tuple[float, list[dtsm.Fit]]:
        with on(is_accelerator) as device:
            job(device)
            return common.timed(lambda: job(device))

    def row(name: str) -> list[str]:
        (slow, expected), (quick, found) = run(jobs[name], False), run(jobs[name], True)
        gaps.append(
            max(
                errors_apart(*pair)
                for pair in [*zip(expected, found, strict=True)][:: max(len(found) - 1, 1)]
            )
        )
        ratio = f"{slow / quick:.1f}" if has_accelerator() else "no GPU"
        converged = f"{sum(fit.converged for fit in found)} of {len(found)}"
        return [name, f"{slow:.2f}", f"{quick:.2f}", ratio, converged, f"{gaps[-1]:.1f}"]

    other = "Accelerator, s" if has_accelerator() else "Rehearsal, s"
    common.print_table(("Job", "CPU, s", other, "Times faster", "Converged", "Errors apart"), map(row, jobs))
    is_right = max(gaps) < _MOST_ERRORS
    print(
        f"\nThe posteriors {'agree' if is_right else 'DISAGREE'}: the limit is {_MOST_ERRORS} standard "
        "errors."
    )
    return is_right


def traffic(job: Job, is_accelerator: bool) -> collections.Counter:
    """Count a job's calls of compiled code, and the arrays that it sends to the device or gets back."""
    counts, call, put = collections.Counter(), Compiled.__call__, jax.device_put

    def on_host(tree: object) -> int:
        return sum(isinstance(leaf, np.ndarray | np.generic | float | int) for leaf in jax.tree.leaves(tree))

    def counted_call(self: Compiled, *arguments: object) -> object:
        result = call(self, *arguments)
        if not isinstance(jax.tree.leaves(result)[0], jax.core.Tracer):
            counts.update(dispatches=1, transfers=on_host(arguments) + len(jax.tree.leaves(result)))
        return result

    def counted_put(tree: object, *rest: object, **options: object) -> object:
        counts.update(transfers=on_host(tree))
        return put(tree, *rest, **options)

    def in_turn(function: Callable, calls: list[tuple], width: int) -> list[object]:
        """Make a group's call for each member alone, and count one. A CPU is very slow at 64 under vmap."""
        results, after_one = call_each(function, calls[:1], 1), counts.copy()
        results += [call_each(function, [each], 1)[0] for each in calls[1:]]
        counts.subtract(counts - after_one)
        return results

    with (
        mock.patch.object(lockstep, "call_each", call_each if has_accelerator() else in_turn),
        mock.patch.object(Compiled, "__call__", counted_call),
        mock.patch.object(jax, "device_put", counted_put),
        on(is_accelerator) as device,
    ):
        job(device)
    return counts


def print_counts() -> None:
    """Compare the accelerator's path with the CPU's, in which the host makes the random numbers."""
    jobs: dict[str, Job] = {
        "A whole JSZ fit of 100,000 draws": functools.partial(one_fit, lambda: dtsm.JSZ(panel())),
        f"A group of {_GROUP} default fits": functools.partial(windows, _GROUP, _GROUP),
    }

    def row(name: str) -> list[str]:
        hosted, own = traffic(jobs[name], False), traffic(jobs[name], True)
        return [name, *(f"{own[kind]:,} against {hosted[kind]:,}" for kind in ("dispatches", "transfers"))]

    common.print_table(("Job", "Dispatches", "Transfers"), map(row, jobs))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=["speed", "counts"], default="speed")
    parser.add_argument(
        "--fits", type=common.count, help=f"windows to time: {_GROUP}, or 4 with no accelerator"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", dtsm.ConvergenceWarning)
    print(common.machine())
    if options.part == "counts":
        print_counts()
    elif not compare(min(options.fits or (_GROUP if has_accelerator() else 4), 80)):
        sys.exit(1)


if __name__ == "__main__":
    main()
