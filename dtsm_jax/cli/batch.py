"""`dtsm batch`."""

import contextlib
import functools
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from dtsm_jax.cli.jobs import build, read_jobs
from dtsm_jax.support.errors import InputError

if TYPE_CHECKING:
    from dtsm_jax.batch.workers import Cluster


def batch(
    jobs: Path,
    /,
    *,
    out: Path = Path("dtsm_batch"),
    scheduler: str | None = None,
    device: str | None = None,
    memory_gb: float | None = None,
    group_size: int | None = None,
    progress: bool = True,
) -> int:
    """Fit a grid of jobs, and write each fit and results.csv. A rerun does only what is missing or changed.

    The exit status is 1 if any job failed.

    Args:
        jobs: A TOML file of sources, windows, models and priors.
        out: The folder to write to.
        scheduler: The address of a Dask scheduler. By default this machine does the work.
        device: cpu, gpu, or one device such as gpu:1.
        memory_gb: About how much the running jobs may take on each device. By default 1 GB for each core.
        group_size: The most fits that run as one compiled call. By default 32 on a GPU and 1 on a CPU.
        progress: Show a progress bar in a terminal.
    """
    import pandas as pd

    import dtsm_jax as dtsm
    from dtsm_jax.plots.outputs import write_table

    listed, run = read_jobs(jobs)
    models = [functools.partial(build, job, jobs.parent) for job in listed]
    with _client(scheduler) as executor, warnings.catch_warnings(action="ignore", category=UserWarning):
        fits = dtsm.fit_many(
            models,
            executor,
            out / "fits",
            device=device,
            memory_gb=memory_gb,
            group_size=group_size,
            progress=progress,
            **run,
        )
    for position, reason in fits.errors.items():
        print(f"dtsm: job {position} failed: {' '.join(reason.split())}", file=sys.stderr)
    settings = pd.DataFrame(
        [
            {
                key: " ".join(map(str, value)) if isinstance(value, list) else value
                for key, value in job.items()
            }
            for job in listed
        ]
    )
    settings["source"] = [" ".join(job.get("source", ["embedded"])) for job in listed]
    results = fits.table().rename(columns={"model": "description"})
    write_table(settings.join(results).rename_axis("job"), out / "results.csv")
    n_fitted = len(fits) - len(fits.errors)
    print(
        f"{n_fitted} of {len(fits)} jobs are fitted, and {results['converged'].sum()} have converged. Wrote "
        f"{out / 'results.csv'}."
    )
    return int(bool(fits.errors))


@contextlib.contextmanager
def _client(address: str | None) -> Iterator["Cluster | None"]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client

        client = Client(address, timeout=20)
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it with pip install '.[dask]'.") from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach the Dask scheduler at {address} ({error}). Check that it runs."
        ) from None
    with client:
        yield client
