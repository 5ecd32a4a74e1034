"""The search for modes, and the default sampler on posteriors with several, against exact answers."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

import dtsm_jax as dtsm
from dtsm_jax.inference import independence, warmup
from dtsm_jax.inference.chains import Settings
from dtsm_jax.inference.effort import COSTLY
from dtsm_jax.inference.indicators import ModelPrior
from dtsm_jax.inference.search import Listed, find_peaks
from dtsm_jax.inference.target import Shortcuts, Target
from dtsm_jax.models.jsz.auto import collapsed_target
from tests.support import MOST_ERRORS, errors_off, shared_path

NO_INDICATORS = ModelPrior(np.empty(0), np.empty(0), np.zeros(1))
CENTRES = np.array([[0.0, 0.0, 0.0], [0.3, -2.0, 1.5], [-2.0, 1.0, 2.0]])


def normal_mixture(data, position, included, noise):
    masses, centres, sds = data
    return logsumexp(jnp.log(masses) + norm.logpdf(position, centres, sds).sum(axis=1)), 1.0, position


def anywhere(best, rng):
    """The narrowest component draws in about 4% of the cube, so all of these miss it once in 10^5."""
    return rng.uniform(-3, 3, (300, 3))


def mixture_target(masses, sds, centres=CENTRES, scatter=anywhere):
    """The first start is at the first component, however little it weighs."""
    data = np.array(masses), centres, np.array(sds)[:, None]
    return Target(normal_mixture, data, NO_INDICATORS, centres[0] + 0.01, 1, scatter=scatter)


def sample(target, draws=5000):
    return independence.sample(target, Settings(4, draws, None, 0, False), np.random.default_rng(0))


def errors_from_evidence(chains, exact):
    assert chains.facts["log_evidence_se"] < 0.01
    return abs(chains.facts["log_evidence"] - exact) / chains.facts["log_evidence_se"]


def test_roots_too_fast_to_show_give_no_peak_of_rounding_errors(model, float64):
    long = dtsm.JSZ(model.panel.to_frame().set_axis(range(24, 108, 12), axis=1))
    target, every = collapsed_target(long.spec), np.ones(12, bool)
    points = np.tile(target.start, (1024, 1))
    points[:, :3] = np.random.default_rng(0).uniform(0.1, 15, (1024, 3))
    assert target.evaluate(points, every)[0].max() < dtsm.maximum_likelihood(long).log_likelihood


def test_the_search_finds_each_high_peak_once_and_drops_the_low():
    def heights(points):
        distances = ((np.atleast_2d(points)[:, None] - CENTRES) ** 2).sum(axis=2)
        return np.logaddexp.reduce(np.array([-40.0, 0.0, -3.0]) - distances / 0.02, axis=1)

    peaks = find_peaks(heights, CENTRES[0] + 0.01, anywhere, np.random.default_rng(0), 1e-6).peaks
    np.testing.assert_allclose([peak.position for peak in peaks], CENTRES[1:], atol=1e-3)
    np.testing.assert_allclose([peak.value for peak in peaks], [0, -3], atol=1e-4)


@pytest.mark.parametrize("masses", [(1e-30, 1.4, 0.6), (0.2, 1.4, 0.4), (0.004, 1.996, 1e-30)])
def test_every_mode_gets_its_weight(masses, float64):
    chains, shares = sample(mixture_target(masses, [0.1, 0.2, 0.05])), np.array(masses) / 2
    nearest = np.linalg.norm(chains.states.draw[..., None, :] - CENTRES, axis=-1).argmin(axis=-1)
    assert errors_off(nearest[..., None] == np.arange(3), shares) < MOST_ERRORS
    assert errors_off(chains.states.draw, shares @ CENTRES) < MOST_ERRORS
    assert errors_from_evidence(chains, np.log(2)) < MOST_ERRORS
    assert chains.facts["n_modes"] == (shares > 0.01).sum()
    assert chains.facts["main_mode_share"] == pytest.approx(shares.max(), abs=0.02)


def test_every_mode_gets_its_weight_on_an_accelerator(float64, accelerator):
    test_every_mode_gets_its_weight((0.2, 1.4, 0.4), float64)


def test_modes_that_overlap_are_not_counted_twice(float64):
    centres, shares = np.array([[0.0, 0, 0], [0.32, 0, 0], [9, 9, 9]]), np.array([0.5, 0.5, 1e-30])
    chains = sample(mixture_target(shares, [0.1, 0.1, 0.1], centres, Listed(centres[1:2])))
    assert chains.facts["n_modes"] == 2
    assert errors_from_evidence(chains, 0.0) < MOST_ERRORS
    assert errors_off(chains.states.draw**2, shares @ centres**2 + 0.01) < MOST_ERRORS


def test_one_start_alone_fails_that_check(float64):
    chains = sample(mixture_target((0.2, 1.4, 0.4), [0.1, 0.2, 0.05], scatter=None), 500)
    assert chains.facts["log_evidence"] == pytest.approx(np.log(0.2), abs=0.05)


def test_a_run_that_meets_a_heavy_weight_learns_and_starts_afresh(float64, monkeypatch):
    """Warm-up ends on a proposal that is far too narrow, so the first run sticks."""
    target, runs = mixture_target((1, 1e-30, 1e-30), [0.1, 0.1, 0.1], scatter=None), []
    adapt, run = warmup.Adaptation.__init__, independence._run

    def adapt_badly(self, *arguments):
        adapt(self, *arguments)
        (piece,) = self._pieces
        piece.proposal = piece.proposal._replace(rest_root=0.12 * piece.proposal.rest_root)

    monkeypatch.setattr(warmup.Adaptation, "__init__", adapt_badly)
    monkeypatch.setattr(independence, "_run", lambda *arguments: runs.append(run(*arguments)) or runs[-1])
    chains = sample(target, 2000)
    assert len(runs) > 1
    assert runs[0].facts["weight_efficiency"] < 0.02 < 0.5 < chains.facts["weight_efficiency"]
    assert not np.isin(chains.states.draw, runs[0].states.draw).any()
    assert errors_off(chains.states.draw**2, 0.01) < MOST_ERRORS


def test_a_costly_run_that_is_too_short_doubles_its_steps_and_keeps_its_proposal(float64, monkeypatch):
    """No run can reach the share asked for, so every attempt is made."""
    target, calls, run = mixture_target((1, 1e-30, 1e-30), [0.1] * 3, scatter=None), [], independence._run
    shortcuts = Shortcuts(*[target.data] * 3, lambda draw: np.isnan(draw[..., 0]))
    monkeypatch.setattr(independence, "_run", lambda *each: calls.append(each) or run(*each))
    monkeypatch.delattr(warmup.Adaptation, "learn_from")
    chains = sample(target._replace(effort=COSTLY._replace(least_share=2.0), shortcuts=shortcuts), 1000)
    assert [each[3] for each in calls] == [1, 2, 4]
    assert errors_off(chains.states.draw**2, 0.01) < MOST_ERRORS


def test_the_summary_tells_of_several_modes(fit):
    def with_facts(sampler, **facts):
        settings = fit.settings | {"sampler": sampler}
        return dtsm.Fit(fit.model, fit.sample.posterior, fit.sample.stats, settings, fit.sample.facts | facts)

    several = {"n_modes": 2, "main_mode_share": 0.7}
    assert "modes" not in str(fit.summary())
    assert "2 modes, of which the largest holds 70%" in str(with_facts("auto", **several).summary())
    assert with_facts("auto", **several).converged
    assert "may keep to one" in with_facts("gvs", **several).warnings[-1]


@pytest.mark.slow
def test_afns_finds_the_mode_that_its_first_start_misses():
    path = shared_path("data", "liu_wu_monthly.csv")
    model = dtsm.AFNS(dtsm.read_yields(path, [1, 3, 6, 12, 36, 60, 120], start="1989", end="2021"))
    fit = dtsm.fit(model, progress=False)
    assert fit.converged
    assert fit.log_evidence == pytest.approx(2255.4, abs=0.1)
    assert fit.term_premium(120).loc["2008-10-31", "mean"] == pytest.approx(1.31, abs=0.05)
    assert dtsm.posterior_mode(model)["kappa"] == pytest.approx(0.0668, abs=3e-4)
