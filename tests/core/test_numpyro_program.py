"""The NumPyro program: it states the samplers' posterior, and NumPyro's own tools can run it."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs, Predictive
from numpyro.infer.util import constrain_fn, log_density, potential_energy
from scipy import stats

import dtsm_jax as dtsm
from dtsm_jax.core import risk_prices
from dtsm_jax.core.distributions import OrderedUniform
from dtsm_jax.core.shocks import from_sigma
from dtsm_jax.models.jsz import coordinates, likelihood
from dtsm_jax.models.jsz.posterior import collapsed_density
from tests.support import MOST_ERRORS, errors_apart, errors_off

SCALE = [[4.0, -0.5, 0.1], [-0.5, 1.0, 0.0], [0.1, 0.0, 0.3]]
PROPER = {"sigma_prior": dtsm.InverseWishart(7, SCALE), "sigma_e_prior": dtsm.InverseGamma(3, 0.02)}
CASES = {
    "fixed, diffuse": {"restrictions": [1, 4, 7]},
    "selection, diffuse": {},
    "forced, proper": {"model_prior": [1, 0, 0.2, 1, 0.9, 0.5, 0.7, 0.4, 0, 0.1, 0.5, 0.6], **PROPER},
    "beta-binomial, proper": {"model_prior": dtsm.BetaBinomial(2, 5), **PROPER},
}
NAMES = ("k_inf", "phi_q", "sigma", "sigma_e", "lambda0", "lambda1")


@jax.jit
def collapse(posterior, position, included, noise):
    """Return the collapsed density, its draw, and the log Jacobian of its coordinates by autodiff."""

    def parameters(position):
        density, _, draw = collapsed_density(posterior, position, included, noise)
        return jnp.hstack([draw.phi_q, draw.sigma[np.tril_indices(3)], draw.k_inf]), (density, draw)

    jacobian, (density, draw) = jax.jacfwd(parameters, has_aux=True)(position)
    return density, draw, jnp.linalg.slogdet(jacobian)[1]


@jax.jit
def block_target(posterior, draw, variance, included):
    """Return the block samplers' target, but for λ's prior and the kernel of σ_e²'s, and the Q dynamics."""
    moments, prior = posterior.moments, posterior.prior
    at = likelihood.section(draw.phi_q, draw.sigma, moments)
    value = likelihood.log_likelihood(at, draw.k_inf, draw.prices, variance, moments)
    intercept = at.q_at_zero.intercept + draw.k_inf * at.q_per_k
    value += prior.log_prob(draw.k_inf, draw.sigma) + prior.models.log_prob(included)
    return value, jnp.column_stack([intercept, at.q_at_zero.transition])


def price_conditional(model, draw, q, included):
    """Return the log density of λ given the rest, from a regression on the stacked dates."""
    factors, whiten = model.factors.to_numpy(), np.linalg.inv(draw.sigma)
    lagged = np.column_stack([np.ones(len(factors) - 1), factors[:-1]])
    design = np.kron(lagged, whiten)[:, included]
    response = ((factors[1:] - lagged @ q.T) @ whiten.T).ravel()
    covariance = np.linalg.inv(design.T @ design + np.diag(1 / model.prior_variances[included]))
    mean = covariance @ design.T @ response
    return stats.multivariate_normal(mean, covariance).logpdf(draw.prices[included])


def auxiliary_sites(model, draw, included, rng):
    """Return the sites behind λ, and the log conditional density of what the samplers do not carry."""
    if not model.is_selecting:
        return {"slab": draw.prices[included]}, 0.0
    unused = stats.norm(0, np.sqrt(model.prior_variances))
    sites = {"gamma": 1 * included, "slab": np.where(included, draw.prices, unused.rvs(12, random_state=rng))}
    extra = unused.logpdf(sites["slab"])[~included].sum()
    if isinstance(model.model_prior, dtsm.BetaBinomial):
        rate = stats.beta(model.model_prior.a + included.sum(), model.model_prior.b + (~included).sum())
        sites["inclusion_rate"] = rate.rvs(random_state=rng)
        extra += rate.logpdf(sites["inclusion_rate"])
    return sites, extra


@pytest.mark.parametrize("case", CASES)
def test_program_and_samplers_share_one_density(case, model, float64):
    model, rng = model.replace(**CASES[case]), np.random.default_rng(0)
    program, posterior, best = model.numpyro_model, model.spec.posterior(), model.spec.unrestricted.params
    density = jax.jit(lambda sites: log_density(program, (), {}, sites)[0])
    centre = np.hstack(
        [
            coordinates.from_roots(best["phi_q"]),
            from_sigma(best["sigma"], model.spec.moments.sigma),
            0,
        ]
    )
    is_proper = model.sigma_e_prior is not None
    shape = (3 if is_proper else 0) + len(model.panel) * (7 - 3) / 2

    gaps = []
    for _ in range(12):
        included = model.spec.models.forced_in | (model.spec.models.is_open & (rng.random(12) < 0.6))
        position = centre * rng.uniform(0.9, 1.1, 10) + rng.normal(size=10) * ([0] * 3 + [0.02] * 6 + [1])
        collapsed, draw, jacobian = jax.device_get(
            collapse(posterior, position, included, rng.normal(size=12))
        )
        errors = stats.invgamma(shape, scale=draw.error_scale)
        variance = errors.rvs(random_state=rng)
        block, q = jax.device_get(block_target(posterior, draw, variance, included))

        sites, extra = auxiliary_sites(model, draw, included, rng)
        sites |= {"k_inf": draw.k_inf, "phi_q": draw.phi_q, "sigma": draw.sigma, "sigma_e": np.sqrt(variance)}
        joint = float(density(sites)) - extra - np.log(2 * np.sqrt(variance))  # A density of σ_e², not σ_e.
        if np.abs(np.linalg.eigvals(q[:, 1:] + risk_prices.split(draw.prices)[1])).max() >= 1:
            assert joint == -np.inf
            continue
        block = block + stats.norm(0, np.sqrt(model.prior_variances)).logpdf(draw.prices)[included].sum()
        block -= (posterior.prior.shocks.error_shape + 1) * np.log(
            variance
        ) + posterior.prior.shocks.error_scale / variance
        collapsed = (
            collapsed - jacobian + price_conditional(model, draw, q, included) + errors.logpdf(variance)
        )
        gaps.append([block - joint, collapsed - joint])
        allowed = sites

    # Proper priors leave no constant. The diffuse one is 1 / σ_e in the program, which is ½ / σ_e² here.
    assert len(gaps) >= 4
    np.testing.assert_allclose(gaps, 0 if is_proper else np.log(2), rtol=0, atol=1e-6)

    slab = np.full_like(allowed["slab"], 5.0)
    assert density(allowed | {"slab": slab}) == -np.inf, "explosive dynamics"
    if model.is_selecting:
        for index in np.flatnonzero(~model.spec.models.is_open):
            flipped = allowed["gamma"] ^ (np.arange(12) == index)
            assert density(allowed | {"gamma": flipped, "slab": 0 * slab}) == -np.inf, "a forced element"


def test_unconstrained_coordinates_carry_their_jacobian(panel, float64):
    program = dtsm.JSZ(panel, restrictions=[7]).numpyro_model
    shapes = {"k_inf": (), "phi_q": 3, "sigma": 6, "sigma_e": (), "slab": 1}
    rng = np.random.default_rng(0)
    point, unravel = ravel_pytree({name: rng.uniform(-1, 1, shape) for name, shape in shapes.items()})

    def constrain(point):
        sites = constrain_fn(program, (), {}, unravel(point))
        return ravel_pytree(sites | {"sigma": sites["sigma"][np.tril_indices(3)]})[0], sites

    @jax.jit
    def both(point):
        jacobian, sites = jax.jacfwd(constrain, has_aux=True)(point)
        exact = log_density(program, (), {}, sites)[0] + jnp.linalg.slogdet(jacobian)[1]
        return exact, -potential_energy(program, (), {}, unravel(point))

    exact, computed = map(float, both(point))
    assert np.isfinite(exact)
    assert computed == pytest.approx(exact, abs=1e-7)


def test_ordered_uniform_has_the_means_of_order_statistics(float64):
    draws = jax.jit(lambda key: OrderedUniform(3).sample(key, (2, 2000)))(jax.random.key(0))
    assert errors_off(draws, [0.75, 0.5, 0.25]) < MOST_ERRORS


@pytest.fixture(scope="module")
def small(panel):
    """One factor and short bonds make NUTS quick. Few dates let the priors matter."""
    frame = panel.to_frame().loc["1985":"1989", [1, 3, 6, 12]]
    return dtsm.JSZ(dtsm.YieldPanel(frame), 1, restrictions="none")


def run(kernel, draws):
    """Return two chains from NumPyro's default starts. One `jit` around them spares small compilations."""

    def chain(key):
        mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()

    with jax.enable_x64(True):
        return jax.device_get(
            jax.jit(lambda key: jax.lax.map(chain, jax.random.split(key)))(jax.random.key(0))
        )


def predict(model, draws=None, **options):
    with jax.enable_x64(True):
        return jax.device_get(jax.jit(Predictive(model.numpyro_model, draws, **options))(jax.random.key(1)))


@pytest.fixture(scope="module")
def nuts_draws(small):
    return run(NUTS(small.numpyro_model, dense_mass=True), 3000)


def posterior_draws(model):
    posterior = dtsm.fit(model, progress=False).idata["posterior"]
    return {name: variable.to_numpy() for name, variable in posterior.data_vars.items()}


@pytest.fixture(scope="module")
def fit_draws(small):
    return posterior_draws(small)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_nuts_agrees_with_the_default_sampler(name, nuts_draws, fit_draws):
    ours, theirs = fit_draws[name], nuts_draws[name]
    assert errors_apart(ours, theirs) < MOST_ERRORS
    assert errors_apart((ours - ours.mean()) ** 2, (theirs - ours.mean()) ** 2) < MOST_ERRORS


@pytest.mark.slow
def test_discrete_gibbs_moves_open_indicators_and_keeps_forced_ones(small):
    model = small.replace(restrictions="select", model_prior=[0.8, 1], g=4)
    draws = run(DiscreteHMCGibbs(NUTS(model.numpyro_model, dense_mass=True)), 2000)
    gamma = draws["gamma"]
    assert (np.abs(np.diff(gamma[..., 0])).sum(axis=1) > 50).all()
    assert gamma[..., 1].all()
    np.testing.assert_array_equal(np.dstack([draws["lambda0"], draws["lambda1"][..., 0]]) != 0, gamma)
    assert errors_apart(gamma, posterior_draws(model)["gamma"]) < MOST_ERRORS


@pytest.mark.parametrize("source", [pytest.param("nuts_draws", marks=pytest.mark.slow), "fit_draws"])
def test_predictive_simulates_from_the_draws_it_is_given(source, small, request):
    draws = {name: value[:2, :200] for name, value in request.getfixturevalue(source).items()}
    simulated = predict(small, draws, batch_ndims=2)
    yields = simulated["yields"]
    assert yields.shape == (2, 200, 60, 4)
    assert simulated["is_stationary"].all()
    np.testing.assert_allclose(yields[:, :, 0] @ small.weights.T, small.factors.iloc[0, 0])

    # Given its own parameters, each history's shocks are standard normal.
    flat = {name: draws[name].reshape(400, *draws[name].shape[2:]) for name in NAMES}
    mu, phi = small.spec.affine_models(flat).p
    factor = yields.reshape(400, 60, 4) @ small.weights[0]
    shocks = ((factor[:, 1:] - mu - phi[:, 0] * factor[:, :-1]) / flat["sigma"][:, 0]).reshape(2, -1)
    assert errors_off(np.dstack([shocks, shocks**2]), [0, 1]) < MOST_ERRORS


def test_predictive_simulates_from_proper_priors(model):
    model = model.replace(model_prior=dtsm.BetaBinomial(2, 5), **PROPER)
    draws = predict(model, num_samples=1000)
    exact = {
        "k_inf": (draws["k_inf"] ** 2, 1),
        "phi_q": (draws["phi_q"], [0.75, 0.5, 0.25]),
        "sigma": (np.linalg.inv(draws["sigma"] @ draws["sigma"].mT), 7 * np.linalg.inv(SCALE)),
        "sigma_e": (draws["sigma_e"] ** -2, 3 / 0.02),
        "gamma": (draws["gamma"], 2 / 7),
        "lambda0": (draws["lambda0"] ** 2, 2 / 7 * model.prior_variances[:3]),
    }
    for name, (values, mean) in exact.items():
        assert errors_off(values[None], mean) < MOST_ERRORS, name

    roots = np.linalg.eigvals(model.spec.affine_models(draws).p.transition)
    np.testing.assert_array_equal(draws["is_stationary"], np.abs(roots).max(axis=1) < 1)
    kept = draws["yields"][draws["is_stationary"]]
    assert len(kept) > 100
    assert np.isfinite(kept).all()


@pytest.mark.parametrize(
    ("given", "missing"), [("sigma_e_prior", "sigma_prior"), ("sigma_prior", "sigma_e_prior")]
)
def test_predictive_names_the_improper_prior(given, missing, model):
    with pytest.raises(dtsm.InputError, match=f"improper prior.*{missing}="):
        predict(model.replace(**{given: PROPER[given]}), num_samples=2)


def test_float32_is_refused(small):
    mcmc = MCMC(NUTS(small.numpyro_model), num_warmup=1, num_samples=1, progress_bar=False)
    with pytest.raises(dtsm.InputError, match="jax_enable_x64"):
        mcmc.run(jax.random.key(0))


def test_importing_changes_no_jax_setting():
    script = """
import jax
before = dict(jax.config.values)
import dtsm_jax.models.jsz.program
from dtsm_jax import *
changed = {name for name, value in before.items() if jax.config.values[name] != value}
assert not changed, changed
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
