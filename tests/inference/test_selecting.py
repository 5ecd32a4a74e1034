"""The step that turns weighted proposals into a chain, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dtsm_jax.inference.convergence import standard_error
from dtsm_jax.inference.selecting import select
from tests.support import MOST_ERRORS

TARGET, PROPOSAL = np.array([0.6, 0.3, 0.1]), np.array([0.1, 0.2, 0.7])
LOG_WEIGHTS = np.log(TARGET / PROPOSAL)


def law_after(step, turn):
    """Return the exact law of one of three steps, from a state that follows the target, by enumeration."""
    law, grid = np.zeros(3), (np.arange(1500) + 0.5) / 1500
    for pool in map(np.array, np.ndindex(3, 3, 3, 3)):
        held = jax.vmap(lambda uniform, pool=pool: step(LOG_WEIGHTS[pool], uniform, jnp))(grid)[:, turn]
        law += TARGET[pool[0]] * PROPOSAL[pool[1:]].prod() * np.bincount(pool[held], minlength=3) / len(grid)
    return law


@pytest.mark.parametrize("turn", [0, 2])
def test_every_step_leaves_the_target_invariant(turn, float64):
    np.testing.assert_allclose(law_after(select, turn), TARGET, atol=1 / 1500)


def test_resampling_without_the_state_fails_that_check(float64):
    law = law_after(lambda log_weight, *rest: 1 + select(log_weight[1:], *rest), 0)
    assert np.abs(law - TARGET).max() > 0.1


def test_a_candidate_without_weight_is_never_held_unless_none_has_any():
    log_weight = np.array([-np.inf, 0, -np.inf, np.log(3), -np.inf])
    assert select(log_weight, 0.0).tolist() == [1, 3, 3, 3]
    assert select(np.full(4, -np.inf), 0.3).tolist() == [0, 0, 0]


def test_autocorrelations_give_the_true_error_of_a_mean():
    """The target is a standard normal, and the proposal is wide and off centre."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(400):
        chain = [rng.standard_normal(1)]
        for _ in range(4):
            pool = np.r_[chain[-1][-1], 1.5 + 2 * rng.standard_normal(1024)]
            chain.append(pool[select((pool - 1.5) ** 2 / 8 - pool**2 / 2, rng.random())])
        draws = np.concatenate(chain[1:])
        errors.append(draws.mean() / standard_error(draws[None]))
    assert abs(np.mean(errors)) < MOST_ERRORS / np.sqrt(400)
    assert abs(np.std(errors) - 1) < MOST_ERRORS / np.sqrt(2 * 400)
