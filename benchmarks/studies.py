"""The simulation study of Bauer (2015; 2016, appendix F), simulation-based calibration, and their cost."""

import argparse
import functools
from typing import Any

import numpy as np
import pandas as pd

import dtsm_jax as dtsm
from benchmarks.common import (
    Compilations,
    Measure,
    case_model,
    cold_python,
    count,
    machine,
    print_frame,
    print_measures,
    quiet_fit,
    reference_cases,
    timed,
)
from dtsm_jax.core import risk_prices

_BANDS = """
import dtsm_jax as dtsm
model = dtsm.JSZ(dtsm.datasets.mcculloch_kwon(), restrictions="none")
panel = model.simulate(dtsm.maximum_likelihood(model).params, n_dates=750)
fit = dtsm.fit(model.replace(panel=panel, restrictions="select"), draws=25_000)
assert fit.term_premium(range(12, 121, 12)).shape == (750, 30)
"""


def processes(model: dtsm.JSZ) -> dict[str, dict[str, Any]]:
    """Return the appendix's two processes, by its recipe, with measurement errors of two basis points."""
    free = dtsm.maximum_likelihood(model.replace(restrictions="none")).params
    ratios = risk_prices.join_draws(free["lambda0"], free["lambda1"]) / np.sqrt(
        model.prior_variances / model.g
    )
    significant = (np.flatnonzero(np.abs(ratios) > 1.96) + 1).tolist()
    restricted = dtsm.maximum_likelihood(model.replace(restrictions=significant)).params
    equal = {"lambda0": np.full(2, 0.1), "lambda1": 0.1 * np.array([[-1, -1], [1, -1]])}
    return {
        f"Free elements {significant}": restricted | {"sigma_e": 0.02},
        "All free": free | equal | {"sigma_e": 0.02},
    }


def recovery(model: dtsm.JSZ, n_samples: int) -> None:
    """Print each process's tables."""
    for name, params in processes(model).items():
        study = dtsm.simulation_study(model, params, n_samples, progress=False)
        print(f"\n### {name}")
        print_frame(study.risk_prices(), ".3f")
        print_frame(study.model_recovery())
        print_frame(study.dynamics(), ".3f")


def calibration(n_samples: int) -> None:
    """Print the lowest p-value of each sampler, with two factors."""
    model = dtsm.JSZ(
        dtsm.datasets.mcculloch_kwon(),
        n_factors=2,
        maturities=[1, 2, 3, 6, 12],
        sigma_prior=dtsm.InverseWishart(10, 2),
        sigma_e_prior=dtsm.InverseGamma(4, 0.002),
        prior_variances=[0.1, 0.1, 0.01, 0.01, 0.01, 0.01],
    )
    rows = {}
    for sampler in ("auto", "gvs"):
        check = dtsm.calibration(model, sampler, n_samples, progress=False)
        p_values = check.p_values()
        rows[sampler] = {
            "quantities": len(p_values),
            "lowest p-value": p_values.min(),
            "for": p_values.idxmin(),
            "passed": check.passed,
        }
    print_frame(pd.DataFrame(rows).T.rename_axis("sampler"), ".3f")


def cost(model: dtsm.JSZ, n_samples: int) -> None:
    """Print the study's time against single fits, its compilations, and the bands' memory."""
    params = next(iter(processes(model).values()))
    study = functools.partial(dtsm.simulation_study, model, params, estimators=["auto"], progress=False)
    study(n_samples=1)
    with Compilations() as compiled:
        together = timed(functools.partial(study, n_samples=n_samples))[0]
    panels = [model.simulate(params, 300, seed) for seed in range(n_samples)]
    singly, _ = timed(lambda: [quiet_fit(model.replace(panel=each), draws=2000).converged for each in panels])
    peak = cold_python("-c", _BANDS).peak_gb
    print_measures(
        [
            Measure(
                f"A study of {n_samples} samples, against as many compiled fits",
                f"{together / singly:.2f} times ({together:.0f} s)",
                "at most 1",
                together <= singly,
            ),
            Measure("Compilations after its first sample", str(compiled.count), "none", compiled.count == 0),
            Measure(
                "Peak memory of a fit with bands for 100,000 draws, 750 dates and 10 maturities",
                f"{peak:.2f} GB",
                "under 2 GB",
                peak < 2,
            ),
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["recovery", "calibration", "cost"])
    parser.add_argument("--samples", type=count, default=100)
    arguments = parser.parse_args()
    print(machine())
    if arguments.part == "calibration":
        calibration(arguments.samples)
    else:
        two_factors = case_model(reference_cases()["paper_sample"]).replace(n_factors=2)
        {"recovery": recovery, "cost": cost}[arguments.part](two_factors, arguments.samples)
