"""The futures model on the stand-in: speed, memory, and the responses to FOMC surprises."""

import argparse
import resource
import sys
import warnings

import dtsm_jax as dtsm
from benchmarks.common import (
    Measure,
    count,
    fit_scalars,
    machine,
    print_frame,
    print_measures,
    quiet_fit,
    reference_path,
    seconds_each,
    timed,
    worst_ess,
)


def stand_in() -> dtsm.FuturesPanel:
    return dtsm.forward_strip(reference_path("data", "gsw_svensson_daily.xlsx"), "1990", "2007-06")


def likelihood() -> None:
    """Time one density in a batch, with every date at mid-quarter and with its actual day."""
    rates = dtsm.FuturesPanel(stand_in().to_frame())
    usual = dtsm.FuturesAFNS(rates, "none").spec.target
    actual = dtsm.FuturesAFNS(rates, "none", day_in_quarter="actual").spec.design
    slower = seconds_each(lambda: usual._replace(data=usual.data._replace(design=actual)), 4) / seconds_each(
        lambda: usual
    )
    print_measures(
        [
            Measure(
                "One likelihood with the actual day in the quarter",
                f"{slower:.1f} times the time",
                "5",
                slower <= 5,
            )
        ]
    )


def main(draws: int) -> None:
    """Both samplers run on the unrestricted model, compiled.

    The default also pays for its mode and warm-up.
    """
    strip = stand_in()
    fit = quiet_fit(dtsm.FuturesAFNS(strip))
    with warnings.catch_warnings(action="ignore"):
        table = 100 * fit.news_responses(
            dtsm.read_series(reference_path("data", "fomc_surprises.csv"), "MP1")
        )
    peak = (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )
    cells = table.loc["MP1"].apply("{0[mean]:.1f} [{0[lower]:.1f}, {0[upper]:.1f}]".format, axis=1)
    print_frame(cells.unstack("part", sort=False).loc[[1, 2, 4, 8, 12, 16]])

    model = dtsm.FuturesAFNS(strip, "none")
    auto_seconds, auto = timed(lambda: quiet_fit(model))
    ours = worst_ess(fit_scalars(auto)).ess / auto_seconds
    quiet_fit(model, sampler="random_scan", draws=25, warmup=0)
    seconds, scan = timed(lambda: quiet_fit(model, sampler="random_scan", draws=draws, warmup=50))
    worst = worst_ess(fit_scalars(scan))
    theirs = worst.ess / (seconds * draws / (draws + 50))
    mixing = fit.parameters()
    print_measures(
        [
            Measure(
                "Default fit with selection: R-hat; worst ESS",
                f"{mixing['r_hat'].max():.4f}; {mixing['ess_bulk'].min():,.0f}",
            ),
            Measure("Its peak memory, with the responses", f"{peak:.2f} GB", "under 2 GB", peak < 2),
            Measure(
                "Worst ESS a second, against the random scan without its warm-up",
                f"{ours / theirs:,.0f} times ({ours:.0f} against {theirs:.2f}, from an ESS of "
                f"{worst.ess:.0f})",
                "20 times",
                ours >= 20 * theirs,
            ),
            Measure(
                "Seconds for the default; for each draw of the scan",
                f"{auto_seconds:.1f}; {seconds / (draws + 50):.2f}",
            ),
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["samplers", "likelihood"], default="samplers")
    parser.add_argument("--draws", type=count, default=150, help="for each chain of the random scan")
    arguments = parser.parse_args()
    print(machine())
    if arguments.part == "likelihood":
        likelihood()
    else:
        main(arguments.draws)
