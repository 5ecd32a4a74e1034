"""Unspanned macro factors: their cost, and each combination of parts against NUTS. Also the speed of ACM."""

import resource
import subprocess
import sys
from collections.abc import Iterator

import numpy as np
from pyacm import NominalACM

import dtsm_jax as dtsm
from benchmarks import common
from dtsm_jax.support.threads import one_blas_thread
from tests.models.jsz.parts import errors_from_importance_sampling, small_model
from tests.support import errors_apart


def reference_model(columns: str | None = "inflation,ip_growth") -> dtsm.JSZ:
    panel = dtsm.read_yields(common.reference_path("data", "liu_wu_monthly.csv"), start="1985", end="2007")
    return dtsm.JSZ(
        panel, macro=dtsm.read_series(common.reference_path("data", "us_macro_monthly.csv"), columns)
    )


def speed() -> None:
    """Time whole fits in turn, after a first of each."""
    model, seconds, fits = reference_model(), [], []
    for seed in range(6):
        for changes in ({"macro": None}, {}):
            elapsed, fit = common.timed(
                lambda changes=changes, seed=seed: common.quiet_fit(model.replace(**changes), seed=seed)
            )
            seconds.append(elapsed)
        fits.append(fit)
    plain, with_macro = np.median(np.reshape(seconds, (-1, 2))[1:], axis=0)
    r_hat = max(each.parameters()["r_hat"].max() for each in fits)
    share = min(
        each.parameters()["ess_bulk"].min() / 20_000 / each.sample.facts["steps_per_draw"] for each in fits
    )
    subprocess.run([sys.executable, "-c", "from benchmarks.macro import *; four_series()"], check=True)
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    common.print_measures(
        [
            common.Measure("Two series: highest R-hat", f"{r_hat:.4f}", "1.01", r_hat <= 1.01),
            common.Measure("Lowest ESS as a share of steps", f"{share:.0%}", "15%", share >= 0.15),
            common.Measure(
                "Compiled time against the plain fit",
                f"{with_macro / plain:.1f} ({with_macro:.2f} s)",
                "4",
                with_macro <= 4 * plain,
            ),
            common.Measure("Four series: peak memory", f"{memory:.2f} GB", "2", memory < 2),
        ]
    )


def four_series() -> None:
    fit = common.quiet_fit(reference_model(None))
    fit.term_premium(120)
    table = fit.parameters()
    print(
        f"Four series: R-hat {table['r_hat'].max():.4f}, ESS {table['ess_bulk'].min():,.0f}, converged "
        f"{fit.converged}"
    )


def _combinations() -> Iterator[tuple[str, dtsm.JSZ]]:
    for parts in (
        ("macro", "surveys"),
        ("macro", "bound"),
        ("surveys", "bound"),
        ("macro", "surveys", "bound"),
    ):
        yield ", ".join(parts), small_model(*parts, restrictions=(1, 4, 7) if "macro" in parts else (1, 4))


def importance() -> None:
    """Compare the means and the evidence with plain importance sampling of the likelihood times the prior."""
    rows = (
        [parts, f"{errors_from_importance_sampling(common.quiet_fit(model), 30_000):.1f}"]
        for parts, model in _combinations()
    )
    common.print_table(("Parts", "Largest gap in standard errors"), rows)


def nuts() -> None:
    """Compare the means of every parameter, on the tests' small model with fixed restrictions."""

    def rows() -> Iterator[list[str]]:
        for parts, model in _combinations():
            ours, theirs = (
                common.quiet_fit(model),
                common.quiet_fit(model, sampler="nuts", chains=2, draws=1000),
            )
            apart = max(
                errors_apart(draws, theirs.sample.posterior[name])
                for name, draws in ours.sample.posterior.items()
            )
            yield [
                parts,
                f"{apart:.1f}",
                *(f"{each.parameters()['ess_bulk'].min():,.0f}" for each in (ours, theirs)),
            ]

    common.print_table(("Parts", "Largest gap in standard errors", "Worst ESS, default", "NUTS"), rows())


def acm() -> None:
    """Time the estimate and its premia at ten maturities, in turn with pyacm and after a first of each."""
    panel, years = (
        dtsm.read_yields(common.reference_path("data", "acm_fitted_yields.csv"), end="2025-06"),
        list(range(12, 121, 12)),
    )
    frame = panel.to_frame().asfreq("ME") / 100
    runs = (
        lambda: dtsm.acm(panel).term_premium(years),
        lambda: NominalACM(frame, selected_maturities=[6, *years]).tp,
    )
    with one_blas_thread():
        ours, theirs = np.median([[common.timed(run)[0] for run in runs] for _ in range(10)][1:], axis=0)
    common.print_measures(
        [
            common.Measure(
                "pyacm's time over ours", f"{theirs / ours:.1f} ({1000 * ours:.0f} ms)", "1", ours <= theirs
            )
        ]
    )


if __name__ == "__main__":
    common.run_part(__doc__, speed, importance, nuts, acm)
