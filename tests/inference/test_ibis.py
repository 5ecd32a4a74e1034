"""The sequential sampler on a normal mean with a normal prior, where everything is known exactly."""

import numpy as np
import pytest
from scipy import special, stats

from dtsm_jax.inference import ibis
from tests.support import MOST_ERRORS

DATA = np.array([0.3, -0.5, 1.2, 9.0, 0.8, 0.1])
PRIOR_VARIANCE = 25.0
N_RUNS = 40


def posterior(row, entered):
    precision = 1 / PRIOR_VARIANCE + row + entered
    return (DATA[:row].sum() + entered * DATA[row]) / precision, precision**-0.5


def run(seed, is_early=False):
    """Return the final mean, the variance, the evidence over the exact one, and the moves for the outlier."""
    rng = np.random.default_rng(seed)
    particles, steps = ibis.equally_weighted(rng.normal(0, PRIOR_VARIANCE**0.5, 1000)), []
    for row, value in enumerate(DATA):

        def move(weighted, ancestors, entered, row=row):
            mean, sd = posterior(row, 1.0 if is_early else entered)
            return (
                mean + 0.5 * (weighted.values[ancestors] - mean) + 0.75**0.5 * sd * rng.standard_normal(1000)
            )

        particles, step = ibis.assimilate(
            particles, lambda means, value=value: -((value - means) ** 2 + np.log(2 * np.pi)) / 2, move, rng
        )
        assert particles.effective_size >= 600
        steps.append(step)
    weights, exact = (
        np.exp(particles.log_weights),
        stats.multivariate_normal(cov=PRIOR_VARIANCE + np.eye(6)).logpdf(DATA),
    )
    mean, sd = posterior(5, 1.0)
    scores = (particles.values - mean) / sd
    return (
        weights @ scores,
        weights @ scores**2,
        np.exp(sum(step.log_predictive for step in steps) - exact),
        steps[3].n_moves,
    )


def errors(runs):
    return np.abs(runs[:, :3].mean(axis=0) - [0, 1, 1]) / stats.sem(runs[:, :3])


def test_posterior_and_evidence_are_exact_and_an_outlier_enters_by_fractions():
    runs = np.array([run(seed) for seed in range(N_RUNS)])
    assert errors(runs).max() < MOST_ERRORS
    assert runs[:, 3].min() > 1


def test_moving_under_the_new_posterior_too_early_fails_that_check():
    assert errors(np.array([run(seed, is_early=True) for seed in range(N_RUNS)])).max() > MOST_ERRORS


@pytest.mark.parametrize("copies", [1, 4])
def test_the_reweighting_error_is_that_of_the_distinct_particles(copies):
    """Standard normal draws x with weights exp(x / 2) have a relative variance of exp(1 / 4) − 1."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(N_RUNS):
        values = np.repeat(rng.standard_normal(2000), copies)
        errors.append(ibis.reweighting_error(special.log_softmax(values / 2), values))
    assert abs(np.mean(errors) - np.sqrt(np.expm1(1 / 4) / 2000)) < MOST_ERRORS * stats.sem(errors)
