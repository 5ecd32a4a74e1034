"""The JSZ model: its likelihood, maximum likelihood, priors, simulation and input checks."""

import itertools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, optimize, stats
from statsmodels.tsa.api import VAR

import dtsm_jax as dtsm
from dtsm_jax.affine import yield_loadings
from tests.support import MOST_ERRORS, reference, reference_model

PARAMS = {
    "k_inf": 0.03,
    "phi_q": np.array([0.99, 0.93, 0.6]),
    "sigma": np.array([[1.1, 0, 0], [-0.2, 0.45, 0], [0.02, 0.01, 0.2]]),
    "sigma_e": 0.1,
    "lambda0": np.array([0.3, 0.0, -0.01]),
    "lambda1": np.array([[-0.06, -0.1, 0.0], [0.0, -0.05, 0.02], [0.0, 0.01, -0.05]]),
}
OWN_WEIGHTS = np.array([[0, 1, 0, 0, 0, 0, 1.0], [0, -1, 0, 0, 0, 0, 1], [0, -1, 0, 0, 2, 0, -1]])


def textbook(model, params):
    """Return A, B, μ and Φ from the diagonal form, whose loadings are geometric sums."""
    months = {"monthly": 1, "quarterly": 3}[model.panel.frequency]
    periods, phi, weights = np.array(model.maturities) // months, params["phi_q"], model.weights
    bonds = (1 - phi ** np.arange(periods.max() + 1)[:, None]) / (1 - phi)
    slope = bonds[periods] / periods[:, None]
    rotation = weights @ slope
    inverse = np.linalg.inv(rotation)
    convexity = ((bonds @ inverse @ params["sigma"]) ** 2).sum(axis=1) / 2 / (1200 / months)
    intercept = np.cumsum(params["k_inf"] * bonds[:, 0] - convexity)[periods - 1] / periods
    shift, transition = weights @ intercept, rotation * phi @ inverse
    drift = params["k_inf"] * rotation[:, 0] + shift - transition @ shift
    return (
        intercept - slope @ inverse @ shift,
        slope @ inverse,
        drift + params["lambda0"],
        transition + params["lambda1"],
    )


def dense_log_densities(model, params):
    """Return each date's log density from SciPy, with one full covariance matrix for all maturities."""
    a, b, mu, phi = textbook(model, params)
    yields, null = model.panel.to_frame().to_numpy(), linalg.null_space(model.weights)
    factors, loading = yields @ model.weights.T, b @ params["sigma"]
    covariance = loading @ loading.T + params["sigma_e"] ** 2 * null @ null.T
    first = stats.norm(0, params["sigma_e"]).logpdf((yields[0] - a - b @ factors[0]) @ null).sum()
    surprises = yields[1:] - a - (mu + factors[:-1] @ phi.T) @ b.T
    return np.append(first, stats.multivariate_normal(cov=covariance).logpdf(surprises))


def record(model, params):
    draws = {name: np.asarray(value, dtype=float)[None] for name, value in params.items()}
    return jax.tree.map(lambda leaf: leaf[0], model.spec.affine_models(draws))


def prices(params):
    return np.append(params["lambda0"], np.ravel(params["lambda1"], order="F"))


def is_standard_normal(noise):
    """Check the mean and the second moments of independent rows."""
    count, identity = len(noise), np.eye(noise.shape[1])
    second = (noise.T @ noise / count - identity) / np.sqrt(1 + identity)
    return max(np.abs(noise.mean(axis=0)).max(), np.abs(second).max()) * np.sqrt(count) < MOST_ERRORS


def standardised(model, params, lagged, yields):
    """Return the shocks and the measurement errors that take `lagged` to `yields`, in standard deviations."""
    a, b, mu, phi = textbook(model, params)
    factors = yields @ model.weights.T
    shocks = np.linalg.solve(params["sigma"], (factors - mu - lagged @ model.weights.T @ phi.T).T).T
    errors = (yields - a - factors @ b.T) @ linalg.null_space(model.weights) / params["sigma_e"]
    return np.hstack([shocks, errors])


@pytest.fixture(scope="module")
def quarterly():
    frame = dtsm.datasets.mcculloch_kwon().select([3, 6, 12, 36, 60, 120]).to_frame().loc["1952":]
    return dtsm.YieldPanel(frame[frame.index.month % 3 == 0], "quarterly")


@pytest.fixture(scope="module")
def unrestricted(model):
    return dtsm.maximum_likelihood(model.replace(restrictions="none"))


@pytest.mark.parametrize("index", [0, 1], ids=["distinct roots", "unit and double root"])
def test_reference_points(index, float64):
    point = reference("jsz_points")[index]
    model = reference_model(point["case"])
    draw = record(model, point["parameters"])
    a, b = yield_loadings(draw.short_rate, draw.q, draw.sigma, model.maturities)
    ends = model.factors.to_numpy()[[0, -1]]
    fitted, neutral = (
        yield_loadings(draw.short_rate, measure, draw.sigma, [120]).at(ends)[:, 0]
        for measure in (draw.q, draw.p)
    )
    computed = {
        "weights": model.weights,
        "A": a,
        "B": b,
        "mu_q": draw.q.intercept,
        "Phi_q": draw.q.transition,
        "log_likelihood": model.log_likelihood(point["parameters"]),
        "term_premium_120m_first_and_last_date": fitted - neutral,
    }
    for name, value in computed.items():
        np.testing.assert_allclose(value, point[name], rtol=1e-7, err_msg=name)


@pytest.mark.parametrize("case", ["monthly", "own weights", "quarterly", "one factor"])
def test_log_likelihood_is_the_dense_gaussian_density(case, panel, quarterly):
    size = 1 if case == "one factor" else 3
    weights = OWN_WEIGHTS if case == "own weights" else None
    model = dtsm.JSZ(quarterly if case == "quarterly" else panel, size, weights=weights)
    params = {name: np.asarray(value)[(slice(size),) * np.ndim(value)] for name, value in PARAMS.items()}
    exact = dense_log_densities(model, params)
    assert model.log_likelihood(params) == pytest.approx(exact.sum(), rel=1e-9)

    with jax.enable_x64(True):
        by_date = jax.jit(model.spec.observer.log_density)(
            record(model, params), params["sigma_e"], model.spec.observed
        )
    np.testing.assert_allclose(by_date, exact, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", ["paper_sample", "gsw_paper_sample", "unit_and_double_root", "triple_root"])
def test_maximum_likelihood_matches_the_reference(name):
    case, model = reference("jsz_posteriors")[name], reference_model(name).replace(restrictions="none")
    best = dtsm.maximum_likelihood(model)
    assert best.log_likelihood == pytest.approx(case["ml_log_likelihood"], abs=1e-3)
    np.testing.assert_allclose(best.params["phi_q"], case["ml_phi_q"], rtol=0, atol=1e-4)
    assert model.log_likelihood(best.params) == pytest.approx(best.log_likelihood, abs=1e-7)


def test_unrestricted_dynamics_are_least_squares(model, unrestricted):
    ols = VAR(model.factors.to_numpy()).fit(1)
    _, _, mu, phi = textbook(model, unrestricted.params)
    np.testing.assert_allclose(mu, ols.intercept, rtol=1e-6)
    np.testing.assert_allclose(phi, ols.coefs[0], rtol=1e-6)


@pytest.mark.parametrize("free", [[], [7], [1, 4, 7]], ids=str)
def test_restricted_maximum_is_a_peak_with_exact_zeros(free, model, unrestricted):
    best = dtsm.maximum_likelihood(model.replace(restrictions=free))
    params, lower, is_free = best.params, np.tril_indices(3), np.isin(np.arange(1, 13), free)
    np.testing.assert_array_equal(prices(params) != 0, is_free)
    assert best.log_likelihood < unrestricted.log_likelihood

    def height(vector):
        sigma, full = np.zeros((3, 3)), np.zeros(12)
        sigma[lower], full[is_free] = vector[5:11], vector[11:]
        moved = {"k_inf": vector[0], "sigma_e": vector[1], "phi_q": vector[2:5], "sigma": sigma}
        return dense_log_densities(
            model, moved | {"lambda0": full[:3], "lambda1": full[3:].reshape(3, 3).T}
        ).sum()

    peak = np.hstack(
        [params["k_inf"], params["sigma_e"], params["phi_q"], params["sigma"][lower], prices(params)[is_free]]
    )
    assert height(peak) == pytest.approx(best.log_likelihood, abs=1e-6)
    steps = 1e-5 * np.eye(len(peak))
    assert all(height(peak + step) < height(peak) for step in [*steps, *-steps])
    search = optimize.minimize(lambda move: -height(peak + 1e-3 * move), 0 * peak, options={"maxiter": 8})
    assert -search.fun < best.log_likelihood + 1e-5


def test_g_prior_variances(model, unrestricted):
    lagged = np.column_stack([np.ones(len(model.panel) - 1), model.factors[:-1]])
    sigma = unrestricted.params["sigma"]
    variances = np.diag(np.kron(np.linalg.inv(lagged.T @ lagged), sigma @ sigma.T))
    np.testing.assert_allclose(model.prior_variances, 100 * variances, rtol=1e-8)
    np.testing.assert_allclose(model.replace(g=7, restrictions=[7]).prior_variances, 7 * variances, rtol=1e-8)
    np.testing.assert_array_equal(model.replace(prior_variances=range(1, 13)).prior_variances, range(1, 13))


def beta_mixture(included):
    weight = stats.beta(2, 5).pdf
    return integrate.quad(lambda p: p ** included.sum() * (1 - p) ** (~included).sum() * weight(p), 0, 1)[0]


FORCED = [1, 0, 0.2, 0.5, 0.9, 1]


@pytest.mark.parametrize(
    ("arguments", "exact"),
    [
        ({}, lambda included: 1 / 64),
        ({"model_prior": 0.2}, lambda included: stats.bernoulli.pmf(included, 0.2).prod()),
        ({"model_prior": FORCED}, lambda included: stats.bernoulli.pmf(included, FORCED).prod()),
        ({"model_prior": dtsm.BetaBinomial(2, 5)}, beta_mixture),
        ({"restrictions": [2, 5]}, lambda included: np.flatnonzero(included).tolist() == [1, 4]),
    ],
    ids=["default", "bernoulli", "forced", "beta-binomial", "fixed"],
)
def test_model_priors_by_enumeration(arguments, exact, panel, float64):
    models = np.array(list(itertools.product([False, True], repeat=6)))
    probabilities = np.exp(jax.vmap(dtsm.JSZ(panel, 2, **arguments).spec.models.log_prob)(models))
    assert probabilities.sum() == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(probabilities, [exact(included) for included in models], rtol=1e-8)


def test_simulation_is_seeded_and_labelled(model):
    first, again, other = (model.simulate(PARAMS, 2, seed).to_frame() for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert (first != other).all(axis=None)
    assert list(first.columns) == model.maturities
    assert list(first.index) == list(model.panel.dates[:2])


def test_simulation_starts_where_it_is_told(quarterly):
    model = dtsm.JSZ(quarterly)
    simulated = model.simulate(PARAMS, 1, initial=[10, 1, 0])
    assert simulated.frequency == "quarterly"
    np.testing.assert_allclose(simulated.to_frame() @ model.weights.T, [[10, 1, 0]], atol=1e-10)


def test_simulation_starts_from_the_stationary_distribution(model):
    _, _, mu, phi = textbook(model, PARAMS)
    shocks = (PARAMS["sigma"] @ PARAMS["sigma"].T).ravel()
    root = np.linalg.cholesky(np.linalg.solve(np.eye(9) - np.kron(phi, phi), shocks).reshape(3, 3))
    starts = [model.weights @ model.simulate(PARAMS, 2, seed).to_frame().iloc[0] for seed in range(200)]
    assert is_standard_normal((starts - np.linalg.solve(np.eye(3) - phi, mu)) @ np.linalg.inv(root).T)


def test_simulation_without_a_stationary_distribution_starts_at_the_data(model):
    unit_root = PARAMS | {"phi_q": [1, 0.9, 0.6], "lambda1": np.zeros((3, 3))}
    start = model.weights @ model.simulate(unit_root, 2).to_frame().iloc[0]
    np.testing.assert_allclose(start, model.factors.iloc[0])


@pytest.mark.parametrize("weights", [None, OWN_WEIGHTS], ids=["principal components", "own weights"])
def test_simulated_shocks_and_errors_are_white_noise(weights, model):
    model = model.replace(weights=weights)
    yields = model.simulate(PARAMS, 10_000).to_frame().to_numpy()
    noise = standardised(model, PARAMS, yields[:-1], yields[1:])
    assert is_standard_normal(np.hstack([noise[:-1:2], noise[1::2]]))


def test_replicated_yields_follow_the_observed_ones(model, float64):
    yields, replicate = model.panel.to_frame().to_numpy(), jax.jit(model.spec.observer.replicate)
    copy = np.asarray(
        replicate(jax.random.key(0), record(model, PARAMS), PARAMS["sigma_e"], model.spec.observed).yields
    )
    assert is_standard_normal(standardised(model, PARAMS, yields[:-1], copy[1:]))


def test_maximum_likelihood_recovers_the_truth(model):
    long = dtsm.JSZ(model.simulate(PARAMS, 10_000), restrictions="none", weights=model.weights)
    best = dtsm.maximum_likelihood(long)
    # Wilks: twice the gain over the truth is chi-squared, with a degree of freedom for each parameter.
    gain = 2 * (best.log_likelihood - dense_log_densities(long, PARAMS).sum())
    assert stats.chi2(23).ppf(1e-5) < gain < stats.chi2(23).isf(1e-5)
    standard_errors = np.sqrt(long.prior_variances / long.g)
    assert np.abs((prices(best.params) - prices(PARAMS)) / standard_errors).max() < MOST_ERRORS


def test_a_used_model_pickles(model):
    model = model.replace(model_prior=dtsm.BetaBinomial(2, 3), sigma_prior=dtsm.InverseWishart(5, 0.1))
    simulated, variances = model.simulate(PARAMS, 2).to_frame(), model.prior_variances
    copy = pickle.loads(pickle.dumps(model))
    assert (copy.model_prior, copy.sigma_prior) == (model.model_prior, model.sigma_prior)
    assert copy.log_likelihood(PARAMS) == model.log_likelihood(PARAMS)
    np.testing.assert_array_equal(copy.prior_variances, variances)
    pd.testing.assert_frame_equal(copy.simulate(PARAMS, 2).to_frame(), simulated)


def with_column(frame, months, values):
    frame[months] = values
    return frame


BAD_YIELDS = {
    "at least 20 complete dates, but has 19": lambda frame: frame[:19],
    "at least 4 maturities, but has 3": lambda frame: frame[[12, 60, 120]],
    "3y yield is missing for 1970-06": lambda frame: with_column(frame, 36, frame[36].drop("1970-06-30")),
    "no row for 1970-06": lambda frame: frame.drop("1970-06-30"),
    "no 3y yields": lambda frame: with_column(frame, 36, np.nan),
    "5y yield is constant at 4": lambda frame: with_column(frame, 60, 4.0),
    "5y yield is collinear with 3y:": lambda frame: with_column(frame, 60, frame[36]),
    "10y yield is collinear with 3y.*5y": lambda frame: with_column(frame, 60, (frame[36] + frame[120]) / 2),
}


@pytest.mark.parametrize("message", BAD_YIELDS)
def test_bad_yields_are_refused(message, panel):
    frame = BAD_YIELDS[message](panel.to_frame())
    with pytest.raises(dtsm.InputError, match=message):
        dtsm.JSZ(dtsm.YieldPanel(frame), maturities=list(frame))


def test_factors_without_shocks_are_refused(panel):
    frame = with_column(panel.to_frame(), 1, np.linspace(1, 5, len(panel)))
    with pytest.raises(dtsm.InputError, match="collinear with their own lags"):
        dtsm.JSZ(dtsm.YieldPanel(frame), weights=np.eye(7)[:3])


def test_frequency_limits_the_maturities(panel):
    frame = panel.to_frame()
    quarterly = dtsm.YieldPanel(frame[frame.index.month % 3 == 0], "quarterly")
    assert dtsm.JSZ(quarterly).maturities == [3, 6, 12, 36, 60, 120]
    with pytest.raises(dtsm.InputError, match="quarterly model cannot price 1m"):
        dtsm.JSZ(quarterly, maturities=[1, 3, 12, 60])
    with pytest.raises(dtsm.InputError, match="needs monthly or quarterly"):
        dtsm.JSZ(dtsm.YieldPanel(frame, "daily"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"panel": "yields.csv"}, "panel from read_yields"),
        ({"n_factors": 6}, "n_factors .* from 1 to 5"),
        ({"g": 0}, "g must be a positive"),
        ({"maturities": [1, 3, 12, 84]}, "no 7y yield"),
        ({"restrictions": [0]}, "from 1 to 12, not 0"),
        ({"restrictions": [1, 13]}, "from 1 to 12, not 13"),
        ({"restrictions": [7, 7]}, "twice"),
        ({"restrictions": 7}, "list of the free elements"),
        ({"restrictions": "all"}, "'select', 'none'"),
        ({"restrictions": [7], "model_prior": 0.3}, "only when restrictions='select'"),
        ({"model_prior": 1.5}, "from 0 to 1"),
        ({"model_prior": [0.5] * 11}, "12 risk prices, but the prior has 11"),
        ({"sigma_prior": dtsm.InverseGamma(2, 1)}, "sigma_prior must be a dtsm.InverseWishart"),
        ({"sigma_prior": dtsm.InverseWishart(2, 1)}, "df must exceed 2"),
        ({"sigma_prior": dtsm.InverseWishart(5, np.eye(2))}, "must be 3 by 3"),
        ({"sigma_e_prior": 0.1}, "sigma_e_prior must be a dtsm.InverseGamma"),
        ({"prior_variances": [1] * 11}, r"prior_variances must have shape \(12,\)"),
        ({"prior_variances": [0] * 12}, "prior_variances must be positive"),
        ({"weights": OWN_WEIGHTS.T}, r"weights .* shape \(3, 7\)"),
        ({"weights": OWN_WEIGHTS[[0, 1, 1]]}, "weights are collinear"),
        ({"weights": OWN_WEIGHTS * np.nan}, "weights .* must be finite"),
    ],
)
def test_bad_arguments_are_refused(arguments, message, panel):
    with pytest.raises(dtsm.InputError, match=message):
        dtsm.JSZ(**{"panel": panel} | arguments)


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        (dtsm.BetaBinomial, (0, 1), "BetaBinomial's a must be a positive"),
        (dtsm.InverseGamma, (2, -1), "InverseGamma's scale must be a positive"),
        (dtsm.InverseWishart, (5, [[1, 2], [2, 1]]), "positive definite"),
        (dtsm.InverseWishart, (5, [[1, 0.5], [0, 1]]), "positive definite"),
    ],
)
def test_bad_priors_are_refused(family, arguments, message):
    with pytest.raises(dtsm.InputError, match=message):
        family(*arguments)


@pytest.mark.parametrize("method", ["log_likelihood", "simulate"])
@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({name: PARAMS[name] for name in list(PARAMS)[1:]}, "lacks k_inf"),
        (PARAMS | {"k_inf": np.nan}, "k_inf must be finite"),
        (PARAMS | {"phi_q": [0.9, 0.8]}, r"phi_q must have shape \(3,\)"),
        (PARAMS | {"phi_q": [0.8, 0.9, 0.7]}, "largest root first"),
        (PARAMS | {"phi_q": [99, 93, 60]}, "phi_q must hold roots from 0 to 1"),
        (PARAMS | {"sigma": np.ones((3, 3))}, "lower triangular"),
        (PARAMS | {"sigma_e": 0}, "sigma_e must be positive"),
    ],
)
def test_bad_parameters_are_refused(method, params, message, model):
    with pytest.raises(dtsm.InputError, match=message):
        getattr(model, method)(params)


def test_bad_simulations_are_refused(model):
    with pytest.raises(dtsm.InputError, match="n_dates"):
        model.simulate(PARAMS, 0)
    with pytest.raises(dtsm.InputError, match="seed"):
        model.simulate(PARAMS, seed=-1)
    with pytest.raises(dtsm.InputError, match="explosive"):
        model.simulate(PARAMS | {"lambda1": np.eye(3)}, 10_000)
