"""Chib and Kang's prices of risk over time, surfaces, and traces of the log posterior, for every model."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import dtsm_jax as dtsm


def stored(name):
    return dtsm.load(Path(__file__).parents[1] / "released" / "0.1.0" / f"{name}.nc")


def one_draw(fit, chain=1, draw=2):
    return {name: values[chain, draw].to_numpy() for name, values in fit.idata["posterior"].data_vars.items()}


def log_inverse_wishart(sigma, df, scale):
    """Return the log density of the entries of a 3 by 3 Cholesky factor."""
    jacobian = 8 * np.prod(np.diag(sigma) ** [3, 2, 1])
    return stats.invwishart.logpdf(sigma @ sigma.T, df, scale * np.eye(3)) + np.log(jacobian)


def log_inverse_gamma(sd, shape, scale):
    """Return the log density of a standard deviation whose square is inverse gamma."""
    return np.sum(stats.invgamma.logpdf(sd**2, shape, scale=scale) + np.log(2 * sd))


def jsz_prior(model, params):
    prices, is_free = np.r_[params["lambda0"], params["lambda1"].T.ravel()], params["gamma"] == 1
    return (
        stats.norm.logpdf(params["k_inf"])
        + np.log(6)  # The roots are ordered.
        + (special.betaln(1 + is_free.sum(), 2 + (~is_free).sum()) - special.betaln(1, 2))
        + stats.norm.logpdf(prices, scale=model.prior_variances**0.5)[is_free].sum()
        + log_inverse_gamma(params["sigma_e"], 2, 0.01)
    )


def afns_prior(model, params):
    shapes, scales = [66, 102, 4, 3], [15.6, 30.24, 0.12, model.priors["shock_sd_prior"][3].scale]
    return (
        stats.t.logpdf(np.diag(params["transition"]), 15, 0.9, 1e-3**0.5).sum()
        + (stats.t.logpdf(np.exp(-params["kappa"]), 15, 0.935, 6e-4**0.5) - params["kappa"])
        + stats.t.logpdf(params["lambda0"], 15, [0, -0.07, -0.024], [0.1, 0.01, 0.01]).sum()
        + stats.invgamma.logpdf(params["shock_sd"], shapes, scale=scales).sum()
        + log_inverse_gamma(params["sigma_e"], 2, 0.0025)
        - np.log(32 * np.pi**2 / 27)  # The volume of the 4 by 4 correlation matrices.
    )


def futures_prior(model, params):
    prices = np.r_[params["lambda0"], params["lambda1"].T.ravel()[params["gamma"] == 1]]
    return (
        stats.norm.logpdf(prices, scale=0.1).sum()
        - 9 * np.log(2)
        + log_inverse_wishart(params["sigma"], 4, 1e-4)
        + log_inverse_gamma(params["sigma_e"], 1, 1e-6)
    )


@pytest.mark.parametrize(
    ("name", "prior"), [("jsz", jsz_prior), ("afns", afns_prior), ("futures", futures_prior)]
)
def test_the_trace_is_the_likelihood_plus_scipys_prior(name, prior):
    fit = stored(name)
    table, params = dtsm.log_posterior(fit, draws=4), one_draw(fit)
    heights = fit.model.log_likelihood(params), prior(fit.model, params)
    assert table.index.names == ["chain", "draw"]
    assert len(table) == 16
    np.testing.assert_allclose(table.loc[(1, 2)], [*heights, sum(heights)])


def test_jszs_proper_priors_fixed_restrictions_spike_and_cut():
    fit = stored("jsz")
    params = one_draw(fit) | {"lambda0": np.array([0.02, 0, 1e-4]), "lambda1": -0.01 * np.diag([1.0, 0, 0])}
    del params["gamma"]
    proper = {"sigma_prior": dtsm.InverseWishart(5, 0.1), "sigma_e_prior": dtsm.InverseGamma(3, 0.01)}
    fixed = fit.model.replace(restrictions=[1, 3, 4], prior_variances=np.full(12, 0.04), **proper)
    selecting = fixed.replace(restrictions="select")
    shared = (
        stats.norm.logpdf(params["k_inf"])
        + np.log(6)
        + log_inverse_wishart(params["sigma"], 5, 0.1)
        + log_inverse_gamma(params["sigma_e"], 3, 0.01)
        + stats.norm.logpdf([0.02, -0.01], scale=0.2).sum()
    )

    def log_prior(model, **changes):
        return model.spec.log_priors({name: values[None] for name, values in (params | changes).items()})[0]

    assert log_prior(fixed) == pytest.approx(shared + stats.norm.logpdf(1e-4, scale=0.2))
    assert log_prior(selecting, gamma=np.isin(np.arange(1, 13), [1, 4])) == pytest.approx(
        shared + stats.norm.logpdf(1e-4, scale=0.2 / 100) - 12 * np.log(2)
    )
    assert log_prior(fixed, lambda1=np.diag([0.5, 0, 0])) == -np.inf


def test_a_surface_moves_two_parameters_and_holds_the_others_at_their_means():
    fit, names = stored("afns"), ["kappa", "shock_corr[slope, level]"]
    table = dtsm.likelihood_surface(fit, *names, width=1, points=3)
    posterior = fit.idata["posterior"]
    params = {name: each.mean(["chain", "draw"]).to_numpy() for name, each in posterior.data_vars.items()}
    params["kappa"] += posterior["kappa"].std().item()
    params["shock_corr"][[0, 1], [1, 0]] -= posterior["shock_corr"][..., 1, 0].std().item()
    assert table.index.names == names
    assert table.index[6] == pytest.approx((float(params["kappa"]), params["shock_corr"][0, 1]))
    heights = fit.model.log_likelihood(params), afns_prior(fit.model, params)
    np.testing.assert_allclose(table.iloc[6], [*heights, sum(heights)])


def test_a_surface_is_that_of_the_most_probable_model_and_marks_where_it_ends(fit):
    table = dtsm.likelihood_surface(fit, "k_inf", "sigma_e", width=1000, points=3)
    free = fit.model_probabilities()["free"].iloc[0]
    means = {name: draws.mean(axis=0) for name, draws in fit.given(free).record.params.items()}
    assert table["log_likelihood"].iloc[4] == pytest.approx(fit.model.log_likelihood(means))
    is_negative = table.index.get_level_values("sigma_e") < 0
    assert is_negative.sum() == 3
    assert (table["log_likelihood"].isna() == is_negative).all()
    assert (np.isneginf(table["log_posterior"]) == is_negative).all()


@pytest.mark.parametrize(
    ("names", "message"), [(("kappa", "k_inf"), "x must be one of 'k_inf'"), (("k_inf", "k_inf"), "both")]
)
def test_bad_surfaces(names, message, fit):
    with pytest.raises(dtsm.InputError, match=message):
        dtsm.likelihood_surface(fit, *names)


def test_afns_prices_of_risk_are_the_papers():
    fit = stored("afns")
    params = one_draw(fit)
    root = np.linalg.cholesky(np.outer(params["shock_sd"], params["shock_sd"]) * params["shock_corr"])
    decay, under_q = np.exp(-params["kappa"]), params["transition"].copy()
    under_q[:3] = [[1, 0, 0, 0], [0, decay, params["kappa"] * decay, 0], [0, 0, decay, 0]]
    expected = np.column_stack(
        [[*params["lambda0"], 0], np.linalg.inv(root) @ (params["transition"] - under_q)]
    )
    found = dtsm.Economics(fit.model, params).risk_price_loadings()["mean"]
    np.testing.assert_allclose(found, expected.ravel(), atol=1e-12)
    assert found["slope", "level"] == pytest.approx(expected[1, 1])


def test_the_futures_models_prices_are_its_own_parameters():
    fit = stored("futures")
    means = fit.idata["posterior"].mean(["chain", "draw"])
    expected = np.column_stack([means["lambda0"], means["lambda1"]])
    np.testing.assert_allclose(fit.risk_price_loadings()["mean"], expected.ravel(), atol=1e-9)


def test_prices_of_risk_give_a_bonds_expected_excess_return():
    """This is the paper's equation 2.15, for a five-year bond that is bought a month earlier."""
    fit = stored("jsz")
    params = one_draw(fit) | {"lambda0": np.array([0.1, -0.2, 0.05]), "lambda1": 0.01 * np.tri(3) - 0.02}
    point = dtsm.Economics(fit.model, params)
    exposure = 60 * point.loadings(60)["mean"].to_numpy()[1:] @ params["sigma"]
    prices = point.risk_price_paths().xs("mean", axis=1, level=1)
    np.testing.assert_allclose(
        -prices @ exposure - exposure @ exposure / 2400, point.expected_returns(61, 1)["mean"], atol=1e-8
    )


def test_figures_show_the_tables():
    fit = stored("afns")
    trace, both, prices, surface = Figure().subplots(4)
    heights = dtsm.log_posterior(fit)["log_posterior"]
    np.testing.assert_allclose(dtsm.plots.log_posterior(fit, ax=trace).lines[3].get_ydata(), heights[3])
    dtsm.plots.log_posterior({"one": fit, "$two$": fit}, 5, ax=both)
    np.testing.assert_allclose(both.lines[1].get_ydata(), heights[0].iloc[:5])
    dtsm.plots.risk_price_paths(fit, ax=prices)
    np.testing.assert_allclose(prices.lines[1].get_ydata(), fit.risk_price_paths()["slope", "mean"])

    names = "kappa", "lambda0[level]"
    dtsm.plots.likelihood_surface(fit, *names, with_prior=True, points=5, ax=surface)
    table = dtsm.likelihood_surface(fit, *names, points=5)["log_posterior"]
    assert (surface.get_xlabel(), surface.get_ylabel()) == names
    assert surface.get_xlim() == pytest.approx((table.index[0][0], table.index[-1][0]))
    assert surface.collections[0].zmin == pytest.approx(table.min() - table.max())
