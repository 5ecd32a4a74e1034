"""TaRB on densities whose moments are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp

import dtsm_jax as dtsm
from dtsm_jax.kernels import tarb
from tests.support import MOST_ERRORS, errors_off

pytestmark = pytest.mark.usefixtures("float64")

SHAPES = np.array([1.5, 3.0, 0.8])
MIXING = np.array([[1.0, 0, 0], [0.8, 1, 0], [-0.5, 0.4, 1]])


def run(sampler, start, n_steps):
    def chain(key):
        def step(state, key):
            state, info = sampler.step(key, state)
            return state, (state.position, info.n_blocks)

        return jax.lax.scan(step, sampler.init(start), jax.random.split(key, n_steps))[1]

    return jax.tree.map(
        lambda each: np.asarray(each)[:, 50:],
        jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4)),
    )


def skewed(position):
    """The density of mixed logs of gamma variables."""
    logs = MIXING @ position
    return jnp.sum(SHAPES * logs - jnp.exp(logs))


def errors_on_skewed(blocks):
    draws, n_blocks = run(
        tarb.as_top_level_api(skewed, jnp.zeros(3), blocks=blocks, n_searches=1), jnp.ones(3), 3000
    )
    return errors_off(np.exp(draws @ MIXING.T), SHAPES), n_blocks


@pytest.mark.parametrize(("blocks", "counts"), [(None, {1, 2, 3}), ([[0, 2], [1]], {2})])
def test_a_skewed_correlated_density(blocks, counts):
    errors, n_blocks = errors_on_skewed(blocks)
    assert errors < MOST_ERRORS
    assert set(n_blocks.ravel()) == counts


def test_a_ratio_without_the_proposal_fails_that_check(monkeypatch):
    monkeypatch.setattr(tarb, "_log_mixture", lambda *arguments: 0.0)
    assert errors_on_skewed(None)[0] > MOST_ERRORS


def test_two_distant_modes_get_their_shares():
    def two_modes(position):
        near, far = -jnp.sum((position + 3) ** 2) / 2, -jnp.sum((position - 3) ** 2) * 2 + 2 * jnp.log(2.0)
        return logsumexp(jnp.array([near, far]), b=jnp.array([0.7, 0.3]))

    draws = run(tarb.as_top_level_api(two_modes, jnp.zeros(2), scale=4.0), jnp.full(2, 3.0), 3000)[0]
    is_far = draws.sum(axis=-1) > 0
    assert (np.diff(is_far).sum(axis=1) > 50).all()
    assert errors_off(is_far, 0.3) < MOST_ERRORS


def test_blocks_must_cover_every_coordinate():
    sampler = tarb.as_top_level_api(skewed, jnp.zeros(3), blocks=[[0], [1]])
    with pytest.raises(dtsm.InputError, match="exactly once"):
        sampler.step(jax.random.key(0), sampler.init(jnp.zeros(3)))


@pytest.mark.parametrize(
    ("anchor", "scale", "message"), [(0.0, 0.0, "positive"), (np.zeros(2), 1.0, "3 like")]
)
def test_a_bad_anchor_or_scale(anchor, scale, message):
    sampler = tarb.as_top_level_api(skewed, anchor, scale)
    state = sampler.init(jnp.zeros(3, int))
    assert state.position.dtype == float
    with pytest.raises(dtsm.InputError, match=message):
        sampler.step(jax.random.key(0), state)
