"""The random-walk kernels and the evidence estimators, against conjugate answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from dtsm_jax.inference.evidence import local_evidence
from dtsm_jax.kernels import random_walk, wishart_walk
from tests.support import MOST_ERRORS, errors_off

pytestmark = pytest.mark.usefixtures("float64")

SCALE = np.array([[2.0, 0.6], [0.6, 1.0]])


def run(module, logdensity, start, scale):
    """Tune for 1,000 steps, and return the 9,000 draws after them with their acceptance rate."""

    def step(carry, turn):
        (state, factor), (key, gain) = carry, turn
        state, info = module.build_kernel()(key, state, logdensity, factor * scale)
        return (state, random_walk.tune(factor, info.is_accepted, gain)), (state.position, info.is_accepted)

    def chain(key):
        turns = jax.random.split(key, 10_000), 0.05 * (jnp.arange(10_000) < 1000)
        return jax.lax.scan(step, (module.init(start, logdensity), jnp.ones(())), turns)[1]

    draws, accepted = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4))
    return np.asarray(draws)[:, 1000:], np.asarray(accepted)[:, 1000:].mean()


@pytest.mark.parametrize("scale", [np.array([30.0, 20.0]), 0.01 * np.tri(2)])
def test_student_walk_tunes_itself_and_draws_gammas(scale):
    draws, rate = run(random_walk, lambda x: jnp.sum(jnp.array([2, 5]) * jnp.log(x) - x), jnp.ones(2), scale)
    assert errors_off(draws, [3, 6]) < MOST_ERRORS
    assert 0.25 < rate < 0.45


def wishart_errors():
    def logdensity(value):
        return (6 - 3) / 2 * jnp.linalg.slogdet(value)[1] - jnp.trace(np.linalg.inv(SCALE) @ value) / 2

    return errors_off(run(wishart_walk, logdensity, jnp.eye(2), 0.5)[0], 6 * SCALE)


def test_wishart_walk_draws_a_wishart():
    assert wishart_errors() < MOST_ERRORS


def test_treating_its_proposal_as_symmetric_fails_that_check(monkeypatch):
    monkeypatch.setattr(wishart_walk, "_log_inverse_wishart", lambda *arguments: 0.0)
    assert not wishart_errors() < MOST_ERRORS


def test_evidence_of_a_regression_with_unknown_variance():
    rng, count, size = np.random.default_rng(0), 200, 5
    design = rng.standard_normal((count, size))
    outcome = design @ rng.standard_normal(size) + rng.standard_normal(count)
    exact = stats.multivariate_t(shape=(np.eye(count) + design @ design.T), df=6).logpdf(outcome)

    def log_density(points):
        slopes, sd = points[:, :-1], np.exp(points[:, -1:] / 2)
        normal = stats.norm.logpdf(outcome, slopes @ design.T, sd).sum(axis=1) + stats.norm.logpdf(
            slopes, 0, sd
        ).sum(axis=1)
        return normal + 3 * np.log(3) - special.gammaln(3) - 3 * points[:, -1] - 3 * np.exp(-points[:, -1])

    covariance = np.linalg.inv(design.T @ design + np.eye(size))
    mean = covariance @ design.T @ outcome
    variances = (3 + (outcome @ outcome - outcome @ design @ mean) / 2) / rng.standard_gamma(
        3 + count / 2, (40_000, 1)
    )
    draws = np.hstack(
        [mean + np.sqrt(variances) * rng.multivariate_normal(0 * mean, covariance, 40_000), np.log(variances)]
    )
    # Each estimate rests on about 5% of the draws.
    assert local_evidence(draws, log_density) == pytest.approx(
        {"laplace": exact, "candidate": exact}, abs=MOST_ERRORS / np.sqrt(2000)
    )
