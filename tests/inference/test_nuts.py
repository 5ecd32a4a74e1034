"""NumPyro's samplers, through `fit` and through `from_numpyro`."""

import types

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS

import dtsm_jax as dtsm
from dtsm_jax.analysis.rates import split_rates
from tests.support import MOST_ERRORS, errors_off, reference, reference_model


def assert_matches_reference(fit, name):
    """Means and variances must be within Monte Carlo error, and that error must be small."""
    case, posterior = reference("jsz_posteriors")[name], fit.sample.posterior
    rate = split_rates(fit.record.draws, 0, [120]).term_premium
    premium = rate.intercept + rate.slope[:, 0] @ fit.model.factors.iloc[[0, -1]].to_numpy().T
    assert fit.parameters()["ess_bulk"].min() > 400
    for key, draws in {
        "phi_q": posterior["phi_q"].to_numpy(),
        "k_inf": posterior["k_inf"].to_numpy(),
        "term_premium_120m_first_and_last_date": premium.reshape(posterior.sizes["chain"], -1, 2),
    }.items():
        scores, its_error = (draws - case[key]["mean"]) / case[key]["sd"], 0.01
        assert errors_off(scores, 0, its_error) < MOST_ERRORS
        assert errors_off(scores**2, 1, 2 * its_error) < MOST_ERRORS


def run(program, draws):
    mcmc = MCMC(NUTS(program, dense_mass=True), num_warmup=700, num_samples=draws, progress_bar=False)
    with jax.enable_x64(True):
        mcmc.run(jax.random.key(0))
    return mcmc


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper_sample_only_7", "paper_sample_unrestricted"])
def test_nuts_matches_the_reference(name):
    fit = dtsm.fit(reference_model(name), "nuts", 2, 2000, progress=False)
    assert fit.log_evidence is None
    assert_matches_reference(fit, name)


@pytest.mark.slow
def test_a_users_own_run_matches_the_reference_and_is_saved(tmp_path):
    model = reference_model("paper_sample_only_7")
    dtsm.from_numpyro(model, run(model.numpyro_model, 3000)).save(tmp_path / "fit.nc")
    fit = dtsm.load(tmp_path / "fit.nc")
    assert "from a NumPyro run" in str(fit.summary())
    assert_matches_reference(fit, "paper_sample_only_7")


class WithView(dtsm.JSZ):
    def prior(self):
        params = super().prior()
        numpyro.sample("view", dist.Normal(params["lambda0"][0], 0.2), obs=-0.3)
        return params


@pytest.mark.slow
def test_a_subclass_with_its_own_prior_is_fitted_with_that(panel):
    """Reweighting the plain posterior by the added term gives the answer."""
    arguments = dtsm.YieldPanel(panel.to_frame().loc["1985":"1989", [1, 3, 6, 12]]), 1, 100, [1]
    plain = dtsm.fit(dtsm.JSZ(*arguments), draws=20_000, progress=False).record.params["lambda0"][:, 0]
    weights = np.exp(-((plain + 0.3) ** 2) / 0.08)
    drawn = dtsm.fit(WithView(*arguments), progress=False).sample.posterior["lambda0"]
    exact, error = np.average(plain, weights=weights), plain.std() / np.sqrt(10_000)
    assert errors_off(drawn, exact, error) < MOST_ERRORS < errors_off(drawn, plain.mean(), error)


def test_such_a_subclass_cannot_use_code_that_would_ignore_its_prior(panel):
    with pytest.raises(dtsm.InputError, match="from_numpyro"):
        dtsm.fit(WithView(panel))
    with pytest.raises(dtsm.InputError, match="no particle step"):
        dtsm.sequential(WithView(panel))


def finished(sites):
    return types.SimpleNamespace(
        last_state=(),
        num_warmup=0,
        get_samples=lambda group_by_chain: sites,
        get_extra_fields=lambda group_by_chain: {"diverging": np.arange(8000).reshape(4, -1) < 3},
    )


def test_draws_from_elsewhere_get_every_analysis(fit):
    sites = {name: draws.to_numpy() for name, draws in fit.sample.posterior.items()}
    other = dtsm.from_numpyro(fit.model, finished(sites | {"slab": np.ones((4, 2000))}))
    assert other.term_premium().equals(fit.term_premium())
    assert "3 of NUTS's trajectories diverged" in str(other.summary())


def test_a_run_that_does_not_suit_the_model_is_refused(fit):
    sites = {name: draws.to_numpy() for name, draws in fit.sample.posterior.items()}
    for model, changes, words in [
        (fit.model, {"phi_q": sites["phi_q"][..., :2]}, r"phi_q has the shape \(3,\)"),
        (fit.model, {"k_inf": sites["k_inf"].astype(np.float32)}, "float32"),
        (fit.model, {"gamma": None}, "no site gamma"),
        (fit.model.replace(restrictions=[7]), {}, "to zero where the run does not"),
    ]:
        with pytest.raises(dtsm.InputError, match=words):
            dtsm.from_numpyro(model, finished({k: v for k, v in (sites | changes).items() if v is not None}))
    with pytest.raises(dtsm.InputError, match="has finished"):
        dtsm.from_numpyro(fit.model, MCMC(NUTS(fit.model.numpyro_model), num_warmup=1, num_samples=1))
