"""AFNS on the reference case: its samplers against the reference posterior, and its speed."""

import argparse
import json
import os
import time

import jax
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, NUTS
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import dtsm_jax as dtsm
from benchmarks.common import (
    Measure,
    Scalars,
    by_arviz,
    cold_python,
    count,
    fit_scalars,
    machine,
    print_frame,
    print_measures,
    quiet_fit,
    reference_path,
    scalars,
    seconds_each,
    timed,
    worst_ess,
)

_MACRO_FIT = """
import sys, dtsm_jax as dtsm
panel = dtsm.read_yields(sys.argv[1], [1, 3, 12, 24, 36, 48, 60, 120], "1972", "2007")
dtsm.fit(dtsm.AFNS(panel, dtsm.read_series(sys.argv[2], "inflation,fed_funds"))).term_premium()
"""


def reference() -> tuple[dict, dtsm.AFNS]:
    """Return the reference values and their model."""
    case = json.loads(reference_path("reference", "afns.json").read_text())
    return case, dtsm.AFNS(
        dtsm.read_yields(reference_path("data", case["file"]), case["maturities"], case["start"], case["end"])
    )


def errors_off(draws: Scalars, case: dict) -> float:
    """Return the largest distance of a mean from the reference, in Monte Carlo errors."""
    distances = []
    for name, expected in case["posterior"].items():
        entries = [values for entry, values in draws.items() if entry.partition("[")[0] == name]
        for values, mean, sd in zip(entries, expected["mean"], expected["sd"], strict=True):
            if sd:
                distances.append(
                    abs(values.mean() - mean)
                    / np.hypot(by_arviz("mcse", values), sd / case["effective_draws"] ** 0.5)
                )
    return max(distances)


def blocks(sampler: str, draws: int) -> None:
    """Print how one of the paper's samplers agrees with the reference, and how it mixes."""
    case, model = reference()
    fit = quiet_fit(model, sampler=sampler, draws=draws, warmup=20)
    factors = fit.inefficiency_factors(min(200, draws // 5)).loc[
        lambda each: ~each.index.str.startswith("sigma_e")
    ]
    row = {
        "errors off": errors_off(fit_scalars(fit), case),
        "lowest acceptance": fit.acceptance_rates().min(),
        "median inefficiency": factors.median(),
        "worst": factors.max(),
        "for": factors.idxmax(),
        "worst with sigma_e": fit.inefficiency_factors(min(200, draws // 5)).max(),
    }
    print_frame(pd.DataFrame([row], [sampler]))


def against_nuts(draws: int) -> list[Measure]:
    """Compare effective draws a second.

    NUTS has a dense mass matrix, and is timed on its kept draws alone.
    """
    case, model = reference()
    quiet_fit(model)
    seconds, fit = timed(lambda: quiet_fit(model.replace(), draws=10_000))
    ours = worst_ess(fit_scalars(fit)).ess / seconds
    with jax.enable_x64(True):
        mcmc = MCMC(
            NUTS(model.numpyro_model, dense_mass=True), num_warmup=400, num_samples=draws, progress_bar=False
        )
        mcmc.warmup(jax.random.key(0))
        step, state, kept = (
            jax.jit(lambda each: mcmc.sampler.sample(each, (), {})),
            mcmc.post_warmup_state,
            [],
        )
        jax.block_until_ready(step(state))
        start = time.perf_counter()
        for _ in range(draws):
            kept.append((state := jax.block_until_ready(step(state))).z)
        seconds = time.perf_counter() - start
        named = jax.jit(jax.vmap(mcmc.sampler.postprocess_fn((), {})))(
            jax.tree.map(lambda *each: np.stack(each), *kept)
        )
    drawn = scalars({name: np.asarray(named[name]).round(12)[None] for name in case["posterior"]})
    theirs = worst_ess(drawn).ess / seconds
    return [
        Measure(
            "Worst ESS a second, against NUTS",
            f"{ours / theirs:.0f} times ({ours:,.0f} against {theirs:.1f})",
            "30 times",
            ours >= 30 * theirs,
        ),
        Measure(
            "Largest distance from the reference: default; NUTS",
            f"{errors_off(fit_scalars(fit), case):.1f}; {errors_off(drawn, case):.1f} errors",
        ),
    ]


def likelihood() -> list[Measure]:
    """Compare with statsmodels, which is handed the system's matrices, and with ten times the dates."""
    case, model = reference()
    with jax.enable_x64(True):
        system = jax.tree.map(
            np.array, model.spec.design.state_space(model.spec.checked_params(case["point"]["parameters"]))
        )
    other = KalmanFilter(
        8,
        3,
        design=system.measurement.slope,
        obs_intercept=system.measurement.intercept,
        obs_cov=np.diag(system.error_variance),
    )
    other["transition"], other["selection"], other["state_cov"] = (
        system.dynamics.transition,
        np.eye(3),
        system.shock_covariance,
    )
    other.bind(np.ascontiguousarray(model.spec.design.observations))
    other.initialize_stationary()
    assert abs(other.loglike() / case["point"]["log_likelihood"] - 1) < 1e-6
    theirs, ours = min(timed(other.loglike)[0] for _ in range(50)), seconds_each(model.spec.target)
    longer = seconds_each(
        dtsm.AFNS(model.simulate(case["point"]["parameters"], 10 * len(model.panel))).spec.target
    )
    frame = model.panel.to_frame()
    gaps = np.random.default_rng(0).random(frame.shape) < 0.05
    scattered = seconds_each(dtsm.AFNS(dtsm.YieldPanel(frame.mask(gaps))).spec.target)
    return [
        Measure(
            "One likelihood, against statsmodels, on one core",
            f"{theirs / ours:.1f} times faster ({1e6 * ours:.0f} µs)",
            "10 times",
            theirs >= 10 * ours,
        ),
        Measure(
            "Ten times the dates", f"{longer / ours:.1f} times the time", "at most 12", longer <= 12 * ours
        ),
        Measure(
            "With 5% of the cells missing at random",
            f"{scattered / ours:.1f} times the time",
            "4",
            scattered <= 4 * ours,
        ),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["tarb", "tafb", "nuts", "likelihood", "memory"])
    parser.add_argument("--draws", type=count, default=1000, help="for each chain of TaRB, TaFB and NUTS")
    arguments = parser.parse_args()
    if arguments.part == "likelihood" and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print(machine())
    if arguments.part in ("tarb", "tafb"):
        blocks(arguments.part, arguments.draws)
    elif arguments.part == "memory":
        files = (str(reference_path("data", name)) for name in ("liu_wu_monthly.csv", "us_macro_monthly.csv"))
        peak = cold_python("-c", _MACRO_FIT, *files).peak_gb
        print_measures(
            [
                Measure(
                    "Peak memory of a default AFNS(3,2) fit with its premium",
                    f"{peak:.2f} GB",
                    "under 2 GB",
                    peak < 2,
                )
            ]
        )
    else:
        print_measures(against_nuts(arguments.draws) if arguments.part == "nuts" else likelihood())
