"""What the benchmarks share: the reference cases, measurements and Markdown tables."""

import argparse
import json
import os
import platform
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd
import xarray as xr

import dtsm_jax as dtsm
from dtsm_jax.inference.target import BATCH, Target
from dtsm_jax.support.threads import n_cores

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    import arviz as az

Result = TypeVar("Result")
Scalars = dict[str, np.ndarray]
"""Draws by chain, then draw, under names like `phi_q[1]`. Positions count from 1."""

_FEWEST_DRAWS = 8

# A process's peak memory starts at that of its parent, so a small Python stands between.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def count(text: str) -> int:
    """Read a flag that must be a positive whole number."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"give 1 or more, not {text}")
    return int(text)


def reference_path(*parts: str) -> Path:
    """Return a file in the folder of real data and reference values, or stop and say what is missing."""
    folder = os.environ.get("DTSM_REFERENCE_DIR")
    if not folder:
        sys.exit(
            "This benchmark needs real yields. Set DTSM_REFERENCE_DIR to the folder of data/ and reference/."
        )
    path = Path(folder, *parts)
    if not path.exists():
        sys.exit(f"There is no file {path}. Check DTSM_REFERENCE_DIR.")
    return path


def reference_cases() -> dict[str, dict[str, Any]]:
    """Return the file, sample and model of each reference posterior, by name."""
    return json.loads(reference_path("reference", "jsz_posteriors.json").read_text())


def case_model(case: Mapping[str, Any]) -> dtsm.JSZ:
    """Return a new model for a case."""
    path = reference_path("data", case["file"])
    panel = dtsm.read_yields(path, case["maturities"], case["start"], case["end"])
    return dtsm.JSZ(panel, case["n_factors"], case["g"], case["restrictions"])


def quiet_fit(model: dtsm.Model, **arguments: Any) -> dtsm.Fit:
    """Return a fit with no progress bar and no convergence warning, as benchmarks report the mixing."""
    with warnings.catch_warnings(action="ignore", category=dtsm.ConvergenceWarning):
        return dtsm.fit(model, progress=False, **arguments)


def scalars(posterior: Mapping[str, Any]) -> Scalars:
    """Split variables whose first axes are chain and draw into their entries."""
    found = {}
    for name, variable in posterior.items():
        values = np.asarray(variable, dtype=float)
        for index in np.ndindex(values.shape[2:]):
            entry = f"[{','.join(str(each + 1) for each in index)}]" if index else ""
            found[f"{name}{entry}"] = values[(..., *index)]
    return found


def fit_scalars(fit: dtsm.Fit) -> Scalars:
    """Return every entry of a fit's posterior."""
    return scalars(fit.idata.posterior.data_vars)


def varying(draws: Scalars) -> list[str]:
    """Return the names of the entries that are not constant."""
    return [name for name, values in draws.items() if np.ptp(values)]


def by_arviz(statistic: str, values: np.ndarray) -> float:
    """Return ArviZ's "ess" (bulk), "rhat" or "mcse" of one entry, with its chains in their own order."""
    return float(getattr(az, statistic)(xr.Dataset({"x": (("chain", "draw"), values)}))["x"])


class Worst(NamedTuple):
    """The lowest effective sample size, and the entry that has it."""

    ess: float
    name: str


def worst_ess(draws: Scalars, must_vary: Collection[str] = ()) -> Worst:
    """Return the lowest bulk effective size over all entries that vary, or that are known to.

    ArviZ counts every draw of a constant as effective. Here an entry of `must_vary` that never moves is worth
    one draw for each chain.
    """
    sizes = [Worst(by_arviz("ess", draws[name]), name) for name in varying(draws)]
    stuck = [Worst(len(draws[name]), f"{name}, stuck") for name in must_vary if not np.ptp(draws[name])]
    return min(sizes + stuck)


def timed(function: Callable[[], Result]) -> tuple[float, Result]:
    """Return the wall time of a call in seconds, and its result. JAX arrays are waited for."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def seconds_each(build: Callable[[], Target], repeats: int = 8) -> float:
    """Return the time of one density, from the parameters on, in a compiled batch."""
    with jax.enable_x64(True):
        target = build()
        points, included = np.tile(target.start, (BATCH, 1)), target.models.forced_in
        return min(timed(lambda: target.evaluate(points, included))[0] for _ in range(repeats)) / BATCH


def draw_for(seconds: float, step: Callable[[], Mapping[str, Any]]) -> tuple[float, Scalars]:
    """Advance one chain for about `seconds`, and return the time it took and its draws."""
    start = time.perf_counter()
    states: list[Mapping[str, Any]] = []
    while (elapsed := time.perf_counter() - start) < seconds or len(states) < _FEWEST_DRAWS:
        states.append(step())
    return elapsed, scalars({name: [[state[name] for state in states]] for name in states[0]})


class Compilations:
    """Counts what JAX compiles, or takes from its own cache on disk, inside a `with` block."""

    def __enter__(self) -> "Compilations":
        self.count = 0
        jax.monitoring.register_event_duration_secs_listener(self._hear)
        return self

    def __exit__(self, *_: object) -> None:
        jax.monitoring.unregister_event_duration_listener(self._hear)

    def _hear(self, event: str, duration_secs: float, **_: object) -> None:
        self.count += "backend_compile" in event


class Usage(NamedTuple):
    """What a process cost."""

    seconds: float
    peak_gb: float


def cold_python(*arguments: str) -> Usage:
    """Run Python in a new process with no compilation cache, and return its time and peak memory."""
    finished = subprocess.run(
        [sys.executable, "-c", _LAUNCHER, sys.executable, *arguments],
        env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "DTSM_COMPILED_DIR": "off"},
        capture_output=True,
        text=True,
    )
    if finished.returncode:
        sys.exit(f"python {' '.join(arguments)} failed:\n{finished.stderr}")
    seconds, peak = map(float, finished.stdout.split())
    return Usage(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9)


def machine() -> str:
    """Return the hardware, the JAX device and the versions in one line."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    versions = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "numpy", "numpyro", "blackjax", "arviz")
    )
    return (
        f"{names[0] if names else platform.machine()}, {n_cores()} cores, {platform.system()}; "
        f"JAX device {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}, dtsm_jax {dtsm.__version__}, {versions}"
    )


def run_part(description: str, *parts: Callable[[], None]) -> None:
    """Run the parts that the command line names."""
    by_name, parser = (
        {part.__name__: part for part in parts},
        argparse.ArgumentParser(description=description),
    )
    parser.add_argument("part", choices=by_name, nargs="+")
    names = parser.parse_args().part
    print(machine())
    for name in names:
        by_name[name]()


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a Markdown table, each row as soon as it is ready."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def print_frame(frame: pd.DataFrame, form: str = ".2f") -> None:
    """Print a frame as a Markdown table, with its index."""

    def cell(value: Any) -> str:
        return "" if pd.isna(value) else format(value, "z" + form) if isinstance(value, float) else str(value)

    flat = frame.reset_index()
    print_table(
        [str(name) for name in flat.columns], ([*map(cell, row)] for row in flat.itertuples(index=False))
    )


class Measure(NamedTuple):
    """A figure and its target. `met` is None if there is no target."""

    measure: str
    measured: str
    target: str = "none"
    met: bool | None = None


def print_measures(measures: Iterable[Measure]) -> None:
    """Print figures against their targets."""
    verdicts = {True: "yes", False: "no", None: ""}
    print_table(
        ("Measure", "Measured", "Target", "Met"), ((*each[:3], verdicts[each.met]) for each in measures)
    )
