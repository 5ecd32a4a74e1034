"""Each kernel against an exact answer, and a wrong version of it against the same check."""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from scipy import stats

from dtsm_jax import InputError
from dtsm_jax.kernels import Regression, gaussian_gibbs, gvs, reversible_jump, ssvs, tailored, variance_gibbs
from dtsm_jax.kernels.regression import Conditional
from tests.support import MOST_ERRORS, errors_off

pytestmark = pytest.mark.usefixtures("float64")

# Correlated regressors with unit noise. Every model has a probability that a short run can measure.
X = np.array([[1.5, 1.0, 0.2], [1.0, 1.2, -0.6], [-0.8, -0.3, 1.1], [0.4, 0.9, 1.0], [-1.2, -0.5, 0.3]])
Y = np.array([1.9, 0.8, 0.3, 1.6, -0.7])
REGRESSION = Regression(X.T @ X, X.T @ Y)
PRIOR_VARIANCE, SPIKE_VARIANCE = np.array([2.0, 0.7, 1.3]), np.array([0.05, 0.02, 0.08])
PSEUDO_PRIOR = np.array([0.2, 0.9, -0.1]), np.array([0.5, 0.3, 0.8])
START = np.array([0.1, 0.1, 0.0])

MODELS = np.array(list(itertools.product([False, True], repeat=3)))
UNIFORM = np.ones(8)
UNEVEN = np.array([6.0, 1.0, 2.0, 3.0, 1.0, 0.5, 4.0, 2.0])
FIRST_IN_LAST_OUT = UNEVEN * (MODELS[:, 0] & ~MODELS[:, 2])
DIRECTION, LOOSE, TIGHT = np.array([1.0, 1.0, 0.0]), 1e3, 0.8
"""The constraint is DIRECTION @ coefficients < bound."""


def run(algorithm, position, **options):
    """Return the states and infos of a plain BlackJAX loop, less the first few."""
    start = (
        {"initial_state": algorithm.init(position, **options)} if options else {"initial_position": position}
    )
    history = run_inference_algorithm(jax.random.key(0), algorithm, 30_000, **start)[1]
    return jax.tree.map(lambda leaf: leaf[200:], history)


def with_products(draws):
    draws = np.asarray(draws)
    return np.hstack([draws, (draws[:, :, None] * draws[:, None]).reshape(len(draws), -1)])


def moments(mean, covariance):
    return np.r_[mean, (covariance + np.outer(mean, mean)).ravel()]


def exact_model(variance, bound):
    """Return the evidence and moments under a normal prior cut at the bound, from the joint law with Y."""
    prior = np.diag(variance)
    marginal = np.eye(len(Y)) + X @ prior @ X.T
    gain = prior @ X.T @ np.linalg.inv(marginal)
    mean, covariance = gain @ Y, prior - gain @ X @ prior
    evidence = stats.multivariate_normal(cov=marginal).pdf(Y)
    spread = np.sqrt(DIRECTION @ covariance @ DIRECTION)
    if spread == 0:
        return evidence, moments(mean, covariance)
    z, loading = (bound - DIRECTION @ mean) / spread, covariance @ DIRECTION / spread
    hazard = stats.norm.pdf(z) / stats.norm.cdf(z)
    covariance = covariance - np.outer(loading, loading) * hazard * (z + hazard)
    return evidence * stats.norm.cdf(z), moments(mean - loading * hazard, covariance)


def constraint_at(bound):
    return lambda coefficients: DIRECTION @ coefficients < bound


def gibbs_errors(included, bound):
    algorithm = gaussian_gibbs.as_top_level_api(REGRESSION, PRIOR_VARIANCE, constraint_at(bound))
    states, _ = run(algorithm, START, included=included)
    return errors_off(
        with_products(states.coefficients)[None], exact_model(PRIOR_VARIANCE * included, bound)[1]
    )


@pytest.mark.parametrize(("included", "bound"), [([1, 1, 1], LOOSE), ([1, 0, 1], TIGHT)])
def test_gaussian_gibbs_draws_the_restricted_and_truncated_posterior(included, bound):
    assert gibbs_errors(np.array(included), bound) < MOST_ERRORS


def test_a_transposed_cholesky_factor_fails_the_gaussian_check(monkeypatch):
    def transposed(self, noise):
        return jnp.linalg.solve(self.root, self.whitened_mean), jnp.linalg.solve(self.root.T, noise)

    monkeypatch.setattr(Conditional, "mean_and_deviation", transposed)
    assert gibbs_errors(np.ones(3), LOOSE) > MOST_ERRORS


SELECTORS = {"gvs": (gvs, PSEUDO_PRIOR), "ssvs": (ssvs, [SPIKE_VARIANCE]), "jump": (reversible_jump, [])}


def selector(name, model_prior, bound):
    def log_model_prior(included):
        return jnp.log(model_prior)[included @ np.array([4, 2, 1])]

    module, tuning = SELECTORS[name]
    return module.as_top_level_api(REGRESSION, PRIOR_VARIANCE, *tuning, log_model_prior, constraint_at(bound))


def run_selector(name, model_prior, bound):
    return run(selector(name, model_prior, bound), START)


compiled_selector = jax.jit(run_selector, static_argnums=0)


def selection_errors(name, model_prior, bound, runner=compiled_selector):
    """Compare model probabilities and the coefficients' moments with an enumeration of the models."""
    variances = np.where(MODELS, PRIOR_VARIANCE, SPIKE_VARIANCE if name == "ssvs" else 0.0)
    evidence, by_model = zip(*(exact_model(variance, bound) for variance in variances), strict=True)
    probabilities = model_prior * evidence / (model_prior @ evidence)

    states, _ = runner(name, model_prior, bound)
    visits = (np.asarray(states.included)[:, None] == MODELS).all(axis=2)
    draws = np.hstack([visits, with_products(states.coefficients)])
    return errors_off(draws[None], np.r_[probabilities, probabilities @ np.array(by_model)])


@pytest.mark.parametrize("name", SELECTORS)
@pytest.mark.parametrize(
    ("model_prior", "bound"),
    [(UNIFORM, LOOSE), (UNEVEN, LOOSE), (FIRST_IN_LAST_OUT, LOOSE), (UNEVEN, TIGHT)],
    ids=["uniform", "uneven", "forced", "constrained"],
)
def test_selection_matches_the_enumerated_posterior(name, model_prior, bound):
    assert selection_errors(name, model_prior, bound) < MOST_ERRORS


@pytest.mark.parametrize("name", SELECTORS)
def test_selection_keeps_the_constraint_and_counts_its_flips(name):
    states, infos = jax.tree.map(np.asarray, compiled_selector(name, UNEVEN, TIGHT))
    assert (states.coefficients @ DIRECTION < TIGHT).all()
    np.testing.assert_array_equal(infos.n_flipped[1:], np.diff(states.included, axis=0).sum(axis=1))
    np.testing.assert_array_equal(states.coefficients != 0, states.included | (name == "ssvs"))


def no_density(value, mean, sd):
    return jnp.zeros_like(value)


def unnormalised_density(value, mean, sd):
    return -(((value - mean) / sd) ** 2) / 2


def misprinted_ratio(variance, score, prior_variance):
    return jnp.log(prior_variance / variance) / 2 + variance * score**2


@pytest.mark.parametrize(
    ("name", "part", "mistake"),
    [
        ("gvs", "norm", SimpleNamespace(logpdf=no_density)),
        ("ssvs", "norm", SimpleNamespace(logpdf=unnormalised_density)),
        ("jump", "_log_bayes_factor", misprinted_ratio),
    ],
    ids=["dropped pseudo-prior ratio", "unnormalised spike and slab", "misprinted jump ratio"],
)
def test_a_wrong_ratio_fails_the_selection_check(monkeypatch, name, part, mistake):
    monkeypatch.setattr(SELECTORS[name][0], part, mistake)
    assert selection_errors(name, UNEVEN, LOOSE, run_selector) > MOST_ERRORS


@pytest.mark.parametrize("name", SELECTORS)
def test_selection_refuses_a_start_that_the_model_prior_rules_out(name):
    algorithm = selector(name, 1.0 * (MODELS[:, 0] & MODELS[:, 1]), LOOSE)
    with pytest.raises(InputError, match="model prior"):
        algorithm.init(np.zeros(3))
    assert algorithm.init(np.zeros(3), included=[1, 1, 0]).included.tolist() == [True, True, False]


GAMMA_SHAPE = 3.0
OFF_CENTRE = tailored.StudentT(np.array([4.5, 0.5]), np.array([[2.0, 0.0], [1.0, 1.5]]))


def skewed_target(position):
    """The first element is gamma, and the second is normal around it. Outside the support this is NaN."""
    first, second = position
    return (GAMMA_SHAPE - 1) * jnp.log(first) - first - (second - first) ** 2 / 2


def tailored_errors():
    states, _ = run(tailored.as_top_level_api(skewed_target, OFF_CENTRE), np.ones(2))
    exact = moments(np.full(2, GAMMA_SHAPE), GAMMA_SHAPE + np.diag([0.0, 1.0]))
    return errors_off(with_products(states.position)[None], exact)


def test_tailored_step_corrects_for_an_off_centre_proposal_and_rejects_nan():
    assert tailored_errors() < MOST_ERRORS


@pytest.mark.parametrize("sign", [0, -1], ids=["missing", "swapped"])
def test_a_wrong_proposal_density_fails_the_tailored_check(monkeypatch, sign):
    correct = tailored.StudentT.log_kernel
    monkeypatch.setattr(tailored.StudentT, "log_kernel", lambda self, x: sign * correct(self, x))
    assert tailored_errors() > MOST_ERRORS


def test_student_t_density_matches_scipy():
    exact = stats.multivariate_t(OFF_CENTRE.centre, OFF_CENTRE.root @ OFF_CENTRE.root.T, df=OFF_CENTRE.df)
    point = np.array([-1.0, 2.5])
    assert OFF_CENTRE.log_kernel(point) == pytest.approx(
        exact.logpdf(point) - exact.logpdf(OFF_CENTRE.centre)
    )


SUMS_OF_SQUARES, N_ERRORS = np.array([3.0, 0.4]), np.array([9, 14])


@jax.jit
def run_variances(n_errors, prior_shape, prior_scale):
    algorithm = variance_gibbs.as_top_level_api(SUMS_OF_SQUARES, n_errors, prior_shape, prior_scale)
    return run(algorithm, np.ones(2))[0].variance


def variance_errors(draws, prior_shape, prior_scale):
    """Under the exact distribution functions, the two variances are independent and uniform."""
    exact = stats.invgamma(prior_shape + N_ERRORS / 2, scale=prior_scale + SUMS_OF_SQUARES / 2)
    return errors_off(with_products(exact.cdf(draws))[None], moments(np.full(2, 1 / 2), np.eye(2) / 12))


@pytest.mark.parametrize("prior", [(0.0, 0.0), (2.0, 0.5)], ids=["diffuse", "proper"])
def test_variance_gibbs_draws_independent_inverse_gammas(prior):
    assert variance_errors(run_variances(N_ERRORS, *prior), *prior) < MOST_ERRORS


def test_a_shape_that_is_off_by_a_half_fails_the_variance_check():
    assert variance_errors(run_variances(N_ERRORS + 1, 0.0, 0.0), 0.0, 0.0) > MOST_ERRORS


def test_variances_started_from_one_value_get_a_draw_each():
    algorithm = variance_gibbs.as_top_level_api(np.ones(2), 9)
    state = algorithm.init(1.0)
    assert state.variance.shape == (2,)
    first, second = algorithm.step(jax.random.key(0), variance_gibbs.init(1.0))[0].variance
    assert first != second


ALGORITHMS = {
    "gaussian_gibbs": gaussian_gibbs.as_top_level_api(REGRESSION, PRIOR_VARIANCE),
    "gvs": gvs.as_top_level_api(REGRESSION, PRIOR_VARIANCE, *PSEUDO_PRIOR),
    "ssvs": ssvs.as_top_level_api(REGRESSION, PRIOR_VARIANCE, SPIKE_VARIANCE),
    "jump": reversible_jump.as_top_level_api(REGRESSION, PRIOR_VARIANCE),
    "tailored": tailored.as_top_level_api(jnp.sum, tailored.StudentT(START, np.eye(3))),
    "variance_gibbs": variance_gibbs.as_top_level_api(1.0, 9),
}


@pytest.mark.parametrize("name", ALGORITHMS)
def test_kernels_refuse_float32(name):
    algorithm = ALGORITHMS[name]
    state = algorithm.init(np.ones(3))
    coarse = jax.tree.map(lambda leaf: leaf.astype("float32") if leaf.dtype == float else leaf, state)
    with pytest.raises(InputError, match="jax_enable_x64"):
        algorithm.init(np.ones(3, "float32"))
    with pytest.raises(InputError, match="jax_enable_x64"):
        jax.eval_shape(algorithm.step, jax.random.key(0), coarse)
    with jax.enable_x64(False), pytest.raises(InputError, match="jax_enable_x64"):
        algorithm.init(np.ones(3))
