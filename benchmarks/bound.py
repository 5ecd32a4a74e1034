"""The lower bound: convergence, cost, the error of its formula, calibration and forecasts."""

import functools
import resource
import subprocess
import sys
import warnings
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

import dtsm_jax as dtsm
from benchmarks import common
from benchmarks.surveys import model_from, yield_table
from dtsm_jax import affine
from dtsm_jax.inference.target import BATCH
from dtsm_jax.models.jsz.auto import collapsed_target
from dtsm_jax.support.batching import take

_MATURITIES = [3, 6, 12, 24, 60, 84, 120]
_SMALL_ERROR = 0.07


def liu_wu(start: str, **arguments: object) -> dtsm.JSZ:
    panel = dtsm.read_yields(common.reference_path("data", "liu_wu_monthly.csv"), start=start, kind="zero")
    return dtsm.JSZ(panel, maturities=_MATURITIES, **arguments)


def _downloaded(name: str, n_factors: int, **options: object) -> dtsm.JSZ:
    return dtsm.JSZ(
        dtsm.read_yields(common.reference_path("data", "downloads", name), **options),
        n_factors,
        lower_bound="auto",
    )


def convergence() -> None:
    japan = {"maturities": [12, 24, 36, 48, 60, 84, 120], "start": "1995"}
    cases = [
        ("GSW from 1990, with surveys", "auto", model_from("1990").replace(lower_bound="auto"), 0),
        ("Japan from 1995", "auto", _downloaded("japan_mof_jgbcme_all_cut.csv", 3, **japan), 0),
        ("Germany, two factors", "auto", _downloaded("bundesbank", 2), 0),
        *((f"Liu-Wu from 2003, seed {seed}", "0", liu_wu("2003", lower_bound=0), seed) for seed in range(3)),
    ]

    def rows() -> Iterator[list[str]]:
        for name, bound, model, seed in cases:
            fit, gaussian = (
                common.quiet_fit(each, seed=seed) for each in (model, model.replace(lower_bound=None))
            )
            table, gain = fit.parameters(), fit.log_evidence - gaussian.log_evidence
            mixing = f"{table['r_hat'].max():.4f}", f"{table['ess_bulk'].min():,.0f}", f"{fit.pareto_k:.2f}"
            yield [name, bound, *mixing, f"{gain:.2f}", f"{fit.shadow_rate()['mean'].min():.2f}"]

    common.print_table(
        ("Yields", "Bound", "R-hat", "Worst ESS", "Pareto-k", "Gain in log evidence", "Lowest shadow rate"),
        rows(),
    )


def shadow() -> None:
    """Our shadow rate beside Wu and Xia's, and the forward formula's error against Monte Carlo prices."""
    theirs = (
        dtsm.read_series(common.reference_path("data", "wu_xia_shadow_rate.csv"))
        .iloc[:, 0]
        .resample("ME")
        .last()
    )
    dates, errors = pd.to_datetime(["2012-07-31", "2014-09-30", "2020-12-31"]), {}
    cases = {f"1990, bound {bound}": liu_wu("1990", lower_bound=bound) for bound in (-0.1, "auto")}
    cases["2003, bound -0.04"] = liu_wu("2003", lower_bound=-0.04)
    cases[f"The same, limit {_SMALL_ERROR}"] = liu_wu(
        "2003", lower_bound=-0.04, max_formula_error=_SMALL_ERROR
    )

    def rows() -> Iterator[list[str]]:
        yield ["Wu and Xia", *(f"{each:.2f}" for each in theirs[dates]), "", "", "", ""]
        for name, model in cases.items():
            fit = common.quiet_fit(model)
            rate, premium = fit.shadow_rate()["mean"], fit.term_premium(120).loc[dates[1], "mean"]
            errors[name] = _formula_errors(fit)
            figures = (
                *rate[dates],
                rate["2009":"2021"].corr(theirs),
                premium,
                fit.log_evidence,
                fit.parameters()["r_hat"].max(),
            )
            yield [name, *(f"{each:.2f}" for each in figures[:-1]), f"{figures[-1]:.3f}"]

    common.print_table(
        (
            "From",
            *dates.strftime("%Y-%m"),
            "Correlation, 2009 to 2021",
            "Premium, 2014-09",
            "Log evidence",
            "R-hat",
        ),
        rows(),
    )
    common.print_frame(
        pd.DataFrame(errors, _MATURITIES).T.rename_axis("Largest error in basis points"), ".1f"
    )


def _formula_errors(fit: dtsm.Fit, n_paths: int = 20_000) -> np.ndarray:
    """Return the largest error over every twelfth date, at the draw with the median volatility.

    The paths come in opposite pairs, and the expected short rates, which are known exactly, are a control.
    """
    draws, periods, rng = fit.record.dated, np.array(_MATURITIES), np.random.default_rng(0)
    chosen = np.argsort(np.linalg.norm(draws.model.sigma, axis=(1, 2)))[len(draws) // 2]
    (rate, q, _, sigma), errors = take(draws.model, chosen), []
    shocks = rng.standard_normal((120, n_paths // 2, len(sigma))) @ sigma.T
    with jax.enable_x64(True):
        forwards, expectations = (affine.forward_loadings(rate, q, sigma, 120, each) for each in (12, np.inf))
        for state, bound in zip(draws.factors[chosen, ::12], draws.bounds[::12], strict=True):
            paths, rates = np.tile(state, (n_paths, 1)), np.empty((120, n_paths))
            for step, shock in enumerate(shocks):
                rates[step] = np.maximum(rate.intercept + paths @ rate.slope, bound)
                paths = q.intercept + paths @ q.transition.T + np.r_[shock, -shock]
            rates += (np.asarray(affine.bounded_forwards(expectations, state, bound)) - rates.mean(axis=1))[
                :, None
            ]
            exact = -1200 * np.log(np.exp(-rates.cumsum(axis=0)[periods - 1] / 1200).mean(axis=1)) / periods
            errors.append(np.asarray(affine.bounded_yields(forwards, state, bound, periods)) - exact)
    return 100 * np.abs(errors).max(axis=0)


def speed() -> None:
    """Time whole fits in turn at three seeds, after a first of each."""
    model = liu_wu("2003", lower_bound=-0.04)
    runs = [(seed, bound) for seed in (0, 0, 1, 2) for bound in (None, -0.04)]
    seconds = [
        common.timed(functools.partial(common.quiet_fit, model.replace(lower_bound=bound), seed=seed))[0]
        for seed, bound in runs
    ]
    gaussian, bounded = np.median(timed := np.reshape(seconds, (-1, 2))[1:], axis=0)
    words = f"{gaussian:.2f}; " + ", ".join(f"{each:.0f}" for each in timed[:, 1])
    common.print_measures(
        [
            common.Measure("Seconds, Gaussian; bounded", words),
            common.Measure(
                "Ratio of the medians", f"{bounded / gaussian:.0f}", "60", bounded <= 60 * gaussian
            ),
        ]
    )


def length() -> None:
    """Time a draw on a sample that repeats the short one, forward and backward."""
    model = liu_wu("2003", lower_bound=-0.04)
    with jax.enable_x64(True):
        target = collapsed_target(model.spec)
    frame = model.panel.to_frame()
    long = pd.concat([frame, frame[::-1]] * 5).set_axis(
        pd.date_range("1800-01", periods=10 * len(frame), freq="ME")
    )
    repeated = dtsm.JSZ(dtsm.YieldPanel(long), lower_bound=-0.04, weights=model.weights)
    with jax.enable_x64(True):
        points = target.start + 0.002 * np.random.default_rng(0).standard_normal((BATCH, len(target.start)))
        draw = take(target.evaluate(target.start, model.spec.models.is_open)[1], 0)._asdict()
        longer = repeated.spec.history.parts(
            repeated.spec.prior(), {name: draw[name] for name in ("k_inf", "phi_q", "sigma")}
        )
        targets = target, target._replace(data=target.data._replace(floor=longer.floor))
        short_time, long_time = (
            min(
                common.timed(lambda each=each: each.evaluate(points, model.spec.models.is_open))[0]
                for _ in range(2)
            )
            for each in targets
        )
    script = "from benchmarks.bound import *; long_fit()"
    subprocess.run([sys.executable, "-c", script], check=True)
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    common.print_measures(
        [
            common.Measure(
                "A draw with ten times the dates",
                f"{long_time / short_time:.1f} times",
                "12",
                long_time <= 12 * short_time,
            ),
            common.Measure("Peak memory of such a fit", f"{memory:.2f} GB", "2", memory < 2),
        ]
    )


def long_fit() -> None:
    """Fit 2,400 simulated dates, for their memory."""
    model = liu_wu("1990", lower_bound=-0.04, restrictions="none")
    panel = model.simulate(dtsm.maximum_likelihood(model.replace(lower_bound=None)).params, 2400)
    common.quiet_fit(model.replace(panel=panel, lower_bound=-0.1), draws=500).term_premium(120)


def calibration() -> None:
    """Simulate five years of yields from a proper prior, 100 times with surveys and 100 without."""
    panel = dtsm.read_yields(
        common.reference_path("data", "liu_wu_monthly.csv"), [1, 3, 6, 12, 24], "2008-06", "2013-09"
    )
    priors = {
        "sigma_prior": dtsm.InverseWishart(12, np.diag([2, 0.2])),
        "sigma_e_prior": dtsm.InverseGamma(6, 0.005),
    }
    rows = pd.DataFrame(
        [(date, 3, *span, 1.0) for date in panel.dates[::6] for span in ((3, 5), (0, 23))],
        columns=["date", "maturity", "first", "last", "value"],
    )
    measures = []
    for name, surveys in (("without", None), ("with", rows)):
        model = dtsm.JSZ(panel, 2, 10, lower_bound=0, surveys=surveys, **priors)
        outcome = dtsm.calibration(model, n_samples=100, n_dates=64, chains=2, draws=900, progress=False)
        p_values = outcome.p_values()
        words = f"{p_values.min():.3f}, for {p_values.idxmin()}, of {len(p_values)} quantities"
        measures.append(common.Measure(f"Lowest p-value, {name} surveys", words, "passes", outcome.passed))
        common.print_measures(measures[-1:])


def backtest() -> None:
    """Train on 1990 to 2008, and forecast from then until 2021."""
    panel = dtsm.read_yields(liu_wu("1990").full_panel, end="2021")
    tests = {}
    for name, bound in (("Gaussian", None), ("Bounded", "auto")):
        model = dtsm.JSZ(panel, maturities=_MATURITIES, lower_bound=bound)
        with warnings.catch_warnings(action="always"):
            tests[name] = dtsm.backtest(
                model, "2008-12", [3, 12], [3, 24, 120], progress=False, particles=1000
            )
    yield_table(tests)


if __name__ == "__main__":
    common.run_part(__doc__, convergence, shadow, speed, length, calibration, backtest)
