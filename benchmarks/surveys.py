"""What surveys do for the term premium on today's curve, what they cost, and whether they forecast.

The yields are those of Gürkaynak, Sack and Wright up to 2025-11, and the surveys the Philadelphia Fed's.
"""

import resource
import subprocess
import sys
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

import dtsm_jax as dtsm
from benchmarks import common

_MATURITIES = [12, 24, 36, 48, 60, 84, 120]
_STARTS = ("1972", "1990", "2000", "2009")


def surveys() -> pd.DataFrame:
    names = ("mean_tbill_level.xlsx", "mean_bill10_level.xlsx")
    return dtsm.read_surveys([common.reference_path("data", f"downloads/spf/{name}") for name in names])


def model_from(start: str) -> dtsm.JSZ:
    panel = dtsm.read_yields(common.reference_path("data", "gsw_daily.csv"), _MATURITIES, start, "2025-11")
    return dtsm.JSZ(panel, surveys=surveys())


def convergence() -> None:
    premia, worst = {}, []

    def rows() -> Iterator[list[str]]:
        for start in _STARTS:
            fits = [common.quiet_fit(model := model_from(start), seed=seed) for seed in range(3)]
            tables = [fit.parameters() for fit in fits]
            r_hat, ess = (
                max(each["r_hat"].max() for each in tables),
                [each["ess_bulk"].min() for each in tables],
            )
            share = min(
                each / 20_000 / fit.sample.facts["steps_per_draw"]
                for each, fit in zip(ess, fits, strict=True)
            )
            worst.append((r_hat, min(ess), share))
            plain = common.quiet_fit(model.replace(surveys=None))
            premia[start], without = (fit.term_premium(120).iloc[-1] for fit in (fits[0], plain))
            bands = ["{:.2f} [{:.2f}, {:.2f}]".format(*each) for each in (without, premia[start])]
            yield [start, *bands, f"{r_hat:.4f}", f"{min(ess):,.0f}", f"{share:.0%}"]

    common.print_table(("From", "Without surveys", "With", "R-hat", "Worst ESS", "Share of steps"), rows())
    spread, (r_hat, ess, share) = (
        np.ptp([premia[start]["mean"] for start in _STARTS[:3]]),
        np.transpose(worst),
    )
    common.print_measures(
        [
            common.Measure("Highest R-hat", f"{r_hat.max():.4f}", "1.01", r_hat.max() <= 1.01),
            common.Measure("Lowest ESS", f"{ess.min():,.0f}", "1,000", ess.min() >= 1000),
            common.Measure("Share of steps from 1990", f"{share[1]:.0%}", "10%", share[1] >= 0.1),
            common.Measure("Range of the first three premia", f"{spread:.2f}", "0.15", spread <= 0.15),
        ]
    )


def speed() -> None:
    """Time whole fits in turn, from building the model to the convergence checks, after a first of each."""
    model, seconds = model_from("1990"), []
    for seed in range(8):
        for changes in ({"surveys": None}, {}):
            start = time.perf_counter()
            common.quiet_fit(model.replace(**changes), seed=seed)
            seconds.append(time.perf_counter() - start)
    plain, anchored = np.median(np.reshape(seconds, (-1, 2))[1:], axis=0)
    script = "from benchmarks.surveys import *; dtsm.fit(model_from('1990')).term_premium(120)"
    subprocess.run([sys.executable, "-c", script], check=True)
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    common.print_measures(
        [
            common.Measure(
                "Compiled fit, without surveys and with", f"{plain:.2f} and {anchored:.2f} seconds"
            ),
            common.Measure("Their ratio", f"{anchored / plain:.1f}", "4", anchored <= 4 * plain),
            common.Measure("Peak memory", f"{memory:.2f} GB", "1.5", memory < 1.5),
        ]
    )


def kim_wright() -> None:
    files = ("kim_wright_2y_5y_monthly.csv", "kim_wright_10y.csv")
    theirs = pd.concat(
        [dtsm.read_series(common.reference_path("data", name)).resample("ME").last() for name in files],
        axis=1,
    )
    model = model_from("1990")

    def rows() -> Iterator[list[str]]:
        for sd in (None, 0.25, 0.5, 1, 2):
            fit = common.quiet_fit(model.replace(survey_sd=sd) if sd else model.replace(surveys=None))
            ours = fit.term_premium([24, 60, 120]).xs("mean", axis=1, level=1)
            errors = np.sqrt(((ours - theirs.set_axis(ours.columns, axis=1)) ** 2).mean())
            latest = "{:.2f} [{:.2f}, {:.2f}]".format(*fit.term_premium(120).iloc[-1])
            yield [f"{sd:g}" if sd else "No surveys", *(f"{each:.2f}" for each in errors), latest]

    common.print_table(("survey_sd", "RMSE, 2y", "5y", "10y", "Last ten-year premium"), rows())


def calibration() -> None:
    """Simulate ten years of yields and surveys from a proper prior, 200 times.

    The prior on the roots is uniform, so most are fast, and only short maturities can tell them apart.
    """
    panel = dtsm.read_yields(common.reference_path("data", "liu_wu_monthly.csv"), [1, 3, 6, 12, 60], "1992")
    priors = {
        "sigma_prior": dtsm.InverseWishart(8, np.diag([2, 0.2])),
        "sigma_e_prior": dtsm.InverseGamma(4, 0.01),
    }
    model = dtsm.JSZ(panel, 2, 10, surveys=surveys(), **priors)
    outcome = dtsm.calibration(model, n_dates=120, draws=250, progress=False)
    p_values = outcome.p_values()
    words = f"{p_values.min():.3f}, for {p_values.idxmin()}, of {len(p_values)} quantities"
    common.print_measures([common.Measure("Lowest p-value", words, "passes", outcome.passed)])


def backtest() -> None:
    """Train on 1990 to 1999. The three-month yield, which the models do not see, is FRED's."""
    curve = dtsm.read_yields(
        common.reference_path("data", "gsw_daily.csv"), start="1990", end="2025-11"
    ).to_frame()
    bill = dtsm.read_yields(common.reference_path("data", "downloads/fred/DGS3MO.csv")).to_frame()
    panel, tests = dtsm.YieldPanel(bill.reindex(curve.index).join(curve).dropna(subset=3)), {}
    print(panel.describe())
    for name, rows in (("No surveys", None), ("Surveys", surveys())):
        model = dtsm.JSZ(panel, maturities=_MATURITIES, surveys=rows)
        tests[name] = dtsm.backtest(
            model, "1999-12", [12, 24, 36, 60], [3, 24, 120], progress=False, interpolate=True
        )
    yield_table(tests)


def yield_table(tests: dict[str, dtsm.Backtest]) -> None:
    """Print the root mean square errors of some backtests' yield forecasts, and their mean errors."""
    columns = {"Random walk": next(iter(tests.values())).yield_scores()["random_walk_rmse"]}
    columns |= {name: test.yield_scores()["rmse"] for name, test in tests.items()}
    for name, test in tests.items():
        errors = test.forecasts["yield_forecast"] - test.forecasts["realised_yield"]
        columns[f"Bias, {name.lower()}"] = errors.mean("origin").to_series()
    common.print_frame(pd.DataFrame(columns).swaplevel().sort_index().rename_axis(["Yield", "Months ahead"]))


if __name__ == "__main__":
    common.run_part(__doc__, convergence, speed, kim_wright, calibration, backtest)
