"""The simulation study and simulation-based calibration, in small."""

import numpy as np
import pytest

import dtsm_jax as dtsm
from dtsm_jax.kernels import regression
from dtsm_jax.models.jsz import blocks


@pytest.fixture(scope="module")
def proper(panel):
    return dtsm.JSZ(
        panel,
        n_factors=1,
        maturities=[1, 3, 12],
        sigma_prior=dtsm.InverseWishart(8, 2),
        sigma_e_prior=dtsm.InverseGamma(4, 0.05),
        prior_variances=[0.1, 0.01],
    )


def test_long_samples_recover_the_truth(proper):
    params = {
        "k_inf": 0.1,
        "phi_q": [0.98],
        "sigma": [[0.5]],
        "sigma_e": 0.05,
        "lambda0": [0],
        "lambda1": [[-0.2]],
    }
    study = dtsm.simulation_study(proper, params, n_samples=5, n_dates=3000, draws=500, progress=False)
    prices = study.risk_prices()
    assert prices.loc["truth", "value"].tolist() == [0, -0.2]
    assert prices.loc["auto", "inclusion"].round().tolist() == [0, 1]
    assert prices.loc[("unrestricted", "significant"), 2] == 1
    estimates = study.estimates.loc["unrestricted"].xs(2, level="quantity")
    assert abs(estimates["mean"].mean() + 0.2) < 4.5 * (
        estimates["upper"] - estimates["lower"]
    ).mean() / 4 / np.sqrt(5)
    assert study.model_recovery().loc["auto", "chosen"] > 0.5
    dynamics = study.dynamics().loc["auto"]
    assert dynamics.loc["largest eigenvalue", "truth"] == pytest.approx(0.78)
    assert dynamics.loc["level's response after 5y", "truth"] == pytest.approx(0.78**60)
    assert dynamics["coverage"].mean() > 0.5


def test_the_default_sampler_is_calibrated(proper):
    assert dtsm.calibration(proper, n_samples=40, n_dates=24, draws=200, progress=False).passed


@pytest.mark.slow
def test_gvs_is_calibrated_and_a_biased_kernel_is_not(proper, monkeypatch):
    def passes():
        return dtsm.calibration(proper, "gvs", n_samples=40, n_dates=24, draws=500, progress=False).passed

    assert passes()
    right = regression.log_prior_odds
    monkeypatch.setattr(regression, "log_prior_odds", lambda *arguments: right(*arguments) + 3)
    monkeypatch.setattr(blocks._advance, "_programs", {})
    monkeypatch.setenv("DTSM_COMPILED_DIR", "off")
    assert not passes()


def test_calibration_needs_a_proper_prior(model):
    with pytest.raises(dtsm.InputError, match="sigma_prior and sigma_e_prior"):
        dtsm.calibration(model)
