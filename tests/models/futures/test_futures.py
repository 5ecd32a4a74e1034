"""The futures model: its data, its prices, its samplers and its results."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import dtsm_jax as dtsm
from dtsm_jax.cli import main
from dtsm_jax.models.futures import posterior
from dtsm_jax.models.futures.design import contract_loadings, is_admissible
from tests.support import MOST_ERRORS, errors_apart, highest_r_hat, shared_path, worst_ess

CONTRACTS = [1, 2, 4, 8, 12, 16]
SDS, CORRELATIONS = (
    np.array([0.0589, 0.0814, 0.1538]),
    [[1, -0.745, 0.2611], [-0.745, 1, -0.4217], [0.2611, -0.4217, 1]],
)
TRUTH = {
    "rho": 0.9973,
    "sigma": np.linalg.cholesky(np.outer(SDS, SDS) * CORRELATIONS),
    "sigma_e": 0.0039**0.5,
    "lambda0": np.array([0.0, 0.3, 0.0]),
    "lambda1": np.array([[0, 0, 0], [-0.0444, 0, 0], [0, 0, 0]]),
}
"""The favoured model of Bauer (2011), with numbers from his Table 1."""
Q = np.array([[1, 0, 0], [0, 0.9973, 0.0027], [0, 0, 0.9973]])
P = Q + TRUTH["sigma"] @ TRUTH["lambda1"]


def brute_force(first_day, n_days=91, under=Q):
    """Return a contract's loadings as the mean of the expected short rates over its quarter."""
    return np.mean(
        [np.linalg.matrix_power(under, day)[:2].sum(axis=0) for day in range(first_day, first_day + n_days)],
        axis=0,
    )


def simulated(n_dates, seed, news=0.0):
    rng, states = np.random.default_rng(seed), [np.array([6.5, -2.0, 0.0])]
    for shock in (news + rng.standard_normal((n_dates, 3)))[1:]:
        states.append(P @ states[-1] + TRUTH["sigma"] @ (TRUTH["lambda0"] + shock))
    rates = np.array(states) @ np.array([brute_force(91 * each - 45) for each in CONTRACTS]).T
    rates += TRUTH["sigma_e"] * rng.standard_normal(rates.shape)
    return dtsm.FuturesPanel(pd.DataFrame(rates, pd.bdate_range("2000-01-03", periods=n_dates), CONTRACTS))


@pytest.fixture(scope="module")
def surprises():
    dates = pd.bdate_range("2000-01-03", periods=700)
    return pd.Series(np.random.default_rng(9).standard_normal(700), dates, name="payrolls")[5::10]


@pytest.fixture(scope="module")
def futures_fit(surprises):
    news = np.zeros((700, 3))
    news[5::10, 0] = surprises
    return dtsm.fit(dtsm.FuturesAFNS(simulated(700, 0, news)), draws=2000, progress=False)


def test_loadings_match_equation_24_and_brute_force(float64):
    days = np.array([0, 1, 500])
    expected = np.column_stack([days**0, 0.9973**days, days * 0.0027 * 0.9973 ** (days - 1.0)])
    np.testing.assert_allclose(contract_loadings(0.9973, days, 1), expected, atol=1e-12)
    np.testing.assert_allclose(contract_loadings(0.9973, np.array(137), 91), brute_force(137))


def test_a_unit_root_is_admitted_and_more_is_not(float64):
    assert [bool(is_admissible(P + np.diag([extra, 0, 0]))) for extra in (-1e-6, 0, 1e-7)] == [
        True,
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("kind", "day"), [("eurodollar", "constant"), ("eurodollar", "actual"), ("sofr", "actual")]
)
def test_likelihood_matches_statsmodels(kind, day):
    frame = simulated(70, 1).to_frame()
    frame.iloc[3, 2] = frame.iloc[40, :5] = np.nan
    model = dtsm.FuturesAFNS(dtsm.FuturesPanel(frame, kind), day_in_quarter=day)
    is_sofr = kind == "sofr"
    assert model.contracts == CONTRACTS[is_sofr:]
    rolls = pd.to_datetime(["1999-12-15", "2000-03-15", "2000-06-21"]) - pd.Timedelta(days=1 - is_sofr)
    shares = [
        (date - rolls[rolls <= date][-1]) / (rolls[rolls > date][0] - rolls[rolls <= date][-1])
        for date in frame.index
    ]
    days = np.floor(91 * np.array(shares) + 1e-9).astype(int) if day == "actual" else np.full(70, 45)
    daily = np.array([np.linalg.matrix_power(Q, each)[:2].sum(axis=0) for each in range(17 * 91)])
    design = np.array(
        [
            [daily[91 * (contract - is_sofr) - each :][:91].mean(axis=0) for contract in model.contracts]
            for each in days
        ]
    )

    other = KalmanSmoother(
        len(model.contracts), 3, transition=P, selection=TRUTH["sigma"], state_cov=np.eye(3), tolerance=0
    )
    other.bind(np.ascontiguousarray(frame[model.contracts]))
    other["design"], other["obs_cov"] = design.transpose(1, 2, 0), 0.0039 * np.eye(len(model.contracts))
    other["state_intercept"] = TRUTH["sigma"] @ TRUTH["lambda0"]
    other.initialize_known(np.zeros(3), 100 * np.eye(3))
    theirs = other.smooth()
    assert model.log_likelihood(TRUTH) == pytest.approx(theirs.llf_obs.sum(), abs=1e-6)
    if is_sofr:
        errors = dtsm.Economics(model, TRUTH).fit_errors()
        np.testing.assert_allclose(
            errors,
            theirs.smoothed_measurement_disturbance.T + 0 * errors,
            atol=MOST_ERRORS * 0.07 / np.sqrt(2000),
        )


def test_the_program_and_the_samplers_share_one_density(futures_fit, float64):
    model, gaps = futures_fit.model, []
    data = model.spec.target.data

    def free(position):
        named = posterior.to_params(position, data.reference)[0]
        return jnp.r_[named["rho"], named["sigma_e"], named["sigma"][np.tril_indices(3)]]

    for index in (0, 3000, 6000):
        draw = {name: values[index] for name, values in futures_fit.record.params.items()}
        sites = {name: draw[name] for name in ("rho", "sigma", "sigma_e", "lambda0", "gamma")}
        sites["slab"] = np.where(draw["gamma"], draw["lambda1"].T.ravel(), 0.3)
        theirs = log_density(model.numpyro_model, (), {}, sites)[0]
        theirs -= stats.norm.logpdf(0.3) * (9 - draw["gamma"].sum())
        position, prices = (
            posterior.from_params(draw, data.reference),
            np.r_[draw["lambda0"], draw["lambda1"].T.ravel()],
        )
        ours = jax.jit(posterior.Posterior.log_density)(
            data, position, prices, np.r_[1, 1, 1, draw["gamma"]] > 0
        )[0]
        gaps.append(float(theirs + np.linalg.slogdet(jax.jit(jax.jacfwd(free))(position))[1] - ours))
    assert np.ptp(gaps) < 1e-5


def test_expected_returns_and_volatilities_have_their_closed_forms(futures_fit):
    known, slope = dtsm.Economics(futures_fit.model, TRUTH), brute_force(8 * 91 - 45)
    factors = known.factor_paths().xs("mean", axis=1, level=1)
    expected = (TRUTH["lambda0"] + factors.iloc[:-1].to_numpy() @ TRUTH["lambda1"].T) @ (
        slope @ TRUTH["sigma"]
    )
    np.testing.assert_allclose(
        known.changes_over_time("ED8")["expected_return", "mean"], expected, atol=1e-10
    )
    table = known.rate_volatility()["mean"]
    assert table["fitted", 8] == pytest.approx(np.linalg.norm(slope @ TRUTH["sigma"]))
    assert table["observed", 8] == pytest.approx(known.model.panel.to_frame()[8].diff().std())
    with pytest.raises(dtsm.InputError, match="A contract must be"):
        known.rate_split("1y")


def test_the_parts_of_a_change_add_up_to_it(futures_fit):
    date, before = futures_fit.model.panel.dates[[101, 100]]
    parts = futures_fit.change_on(date)["mean"].unstack("part")
    np.testing.assert_allclose(parts["total"], parts.drop(columns="total").sum(axis=1))
    day = 3 / 91
    start = (8 * 91 - 45) * day
    today, yesterday = (
        futures_fit.forward_rates(start + lag, start + 3 + lag).xs("mean", axis=1, level=1)
        for lag in (0, day)
    )
    change = today.loc[date] - yesterday.loc[before]
    assert parts.loc[8, ["total", "revised_expectations"]].tolist() == pytest.approx(
        change[["fitted", "risk_neutral"]].tolist()
    )
    assert futures_fit.changes_over_time(8).loc[date, ("premium_surprise", "mean")] == pytest.approx(
        parts.loc[8, "premium_surprise"]
    )
    assert (
        futures_fit.rate_split(8)["fitted", "mean"] - futures_fit.model.panel.to_frame()[8]
    ).std() < TRUTH["sigma_e"]


def test_a_planted_response_is_recovered_and_a_weekend_is_reported(futures_fit, surprises):
    weekend = pd.Series([1.0], [pd.Timestamp("2000-01-08")], name="payrolls")
    with pytest.warns(UserWarning, match="1 inside it: 2000-01-08"):
        table = futures_fit.news_responses(pd.concat([surprises, weekend]), standardise=False)
    assert table.attrs == {"n_days": 70, "unmatched": ["2000-01-08"]}
    for contract in (1, 16):
        row, planted = (
            table.loc["payrolls", "fitted", contract],
            brute_force(91 * contract - 45) @ TRUTH["sigma"][:, 0],
        )
        assert abs(row["mean"] - planted) < MOST_ERRORS * (row["upper"] - row["lower"]) / 3.92
    assert row["lower"] > 0
    assert dtsm.plots.news_responses(table).has_data()

    known = dtsm.Economics(futures_fit.model, TRUTH)
    row = known.news_responses(surprises, standardise=False).loc["payrolls", "risk_neutral", 16]
    planted = brute_force(16 * 91 - 45, under=P) @ TRUTH["sigma"][:, 0]
    assert abs(row["mean"] - planted) < MOST_ERRORS * (row["upper"] - row["lower"]) / 3.92


def test_zeros_are_no_news_and_one_surprise_is_too_few(futures_fit, surprises):
    filled = surprises.reindex(futures_fit.model.panel.dates, fill_value=0.0)
    pd.testing.assert_frame_equal(futures_fit.news_responses(filled), futures_fit.news_responses(surprises))
    with pytest.raises(dtsm.InputError, match="two surprises in 'rare'"):
        futures_fit.news_responses(surprises.to_frame().assign(rare=surprises[:1]))


def test_news_works_on_daily_yields_and_matches_least_squares(fit, surprises):
    frame = pd.concat([fit.model.panel.to_frame()] * 2)[:700].set_axis(
        pd.bdate_range("2000-01-03", periods=700)
    )
    daily = fit.apply_to(dtsm.YieldPanel(frame, "daily"))
    line = stats.linregress(
        surprises / surprises.std(), daily.fitted_yields(60)["mean"].diff()[surprises.index]
    )
    row = daily.news_responses(surprises).loc["payrolls", "fitted", 60]
    np.testing.assert_allclose(
        row,
        [line.slope, *stats.t.interval(0.95, 68, line.slope, line.stderr)],
        atol=MOST_ERRORS * 2.7 * line.stderr / np.sqrt(8000),
    )


def test_a_wider_prior_frees_fewer_prices(futures_fit):
    table = dtsm.prior_sensitivity(futures_fit.model, prior_variance=[1, 1e-3], draws=2000, progress=False)
    assert (table.index.name, table.index.tolist()) == ("prior_variance", [1, 1e-3, "prior"])
    assert table.loc["prior", ["mean_free", "at_most"]].tolist() == pytest.approx([4.5, 46 / 512])
    assert table.loc[1, "mean_free"] == pytest.approx(futures_fit.inclusion_probabilities().sum())
    assert table.loc[1, "term_premium"] == pytest.approx(futures_fit.term_premium(48)["mean"].iloc[-1])
    assert table.loc[1, "mean_free"] < table.loc[1e-3, "mean_free"]
    with pytest.raises(dtsm.InputError, match="vary prior_variance, not g"):
        dtsm.prior_sensitivity(futures_fit.model, [10])


def test_results_survive_storage(futures_fit, tmp_path):
    futures_fit.save(tmp_path / "fit.nc")
    loaded = dtsm.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(futures_fit.summary())
    assert loaded.hypotheses().loc["level risk is priced", ["prior", "posterior"]].tolist() == [1, 1]
    rates = loaded.model.panel.to_frame()[:"2002-08"].resample("ME").last()  # September is unfinished.
    components = (rates - rates.mean()) @ np.linalg.eigh(rates.cov())[1][:, -3:]
    returns = (rates[12].shift(-12) - rates[16])[:-12]
    residual = np.linalg.lstsq(np.column_stack([np.ones(len(returns)), components[:-12]]), returns)[1][0]
    table = loaded.futures_predictability([16], n_simulations=50)
    assert table.loc[(16, "data"), "mean"] == pytest.approx(1 - residual / returns.var() / (len(returns) - 1))
    assert loaded.model.simulate(TRUTH, 3000).to_frame()[16].diff().var() == pytest.approx(
        np.sum((brute_force(16 * 91 - 45) @ TRUTH["sigma"]) ** 2) + 2 * 0.0039,
        rel=MOST_ERRORS * np.sqrt(3 / 3000),
    )


@pytest.mark.slow
def test_the_command_and_maximum_likelihood(futures_fit, tmp_path):
    (100 - futures_fit.model.panel.to_frame()).add_prefix("ED").to_csv(tmp_path / "strip.csv")
    assert (
        main(
            [
                "fit",
                str(tmp_path / "strip.csv"),
                "--model",
                "futures",
                "--restrictions",
                "2",
                "--draws",
                "1000",
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    model = dtsm.load(tmp_path).model
    best = dtsm.maximum_likelihood(model)
    assert np.count_nonzero(best.params["lambda1"]) == 1
    assert best.log_likelihood > model.log_likelihood(TRUTH)
    assert best.log_likelihood == pytest.approx(model.log_likelihood(best.params))


@pytest.mark.slow
def test_the_favoured_model_is_recovered():
    fits = [dtsm.fit(dtsm.FuturesAFNS(simulated(4400, seed)), draws=500, progress=False) for seed in range(5)]
    assert sum(fit.inclusion_probabilities().idxmax() == 2 for fit in fits) >= 3
    truth = np.r_[
        TRUTH["rho"], TRUTH["sigma"][np.tril_indices(3)], TRUTH["sigma_e"], TRUTH["lambda0"], -0.0444
    ]
    tables = [fit.parameters() for fit in fits]
    tables = [table.loc[[*table.index[:11], "lambda1[slope, level]"]] for table in tables]
    covered = np.array([(table["lower"] <= truth) & (truth <= table["upper"]) for table in tables])
    assert covered.sum() >= stats.binom.ppf(1e-4, covered.size, 0.95)
    assert covered.sum(axis=0).min() >= stats.binom.ppf(1e-4, len(fits), 0.95)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dtsm_jax.ConvergenceWarning")
def test_the_four_steps_agree_with_the_default_sampler():
    model = dtsm.FuturesAFNS(
        simulated(250, 2), prior_variance=0.01, model_prior=[0, 0.5, 0, 0, 0.5, 0, 0, 0, 0]
    )
    found, fit = (
        dtsm.select_models(model, draws=300, warmup=100, progress=False),
        dtsm.fit(model, progress=False),
    )
    default = fit.model_probabilities()
    for name in ("rho", "sigma", "sigma_e", "lambda0", "lambda1"):
        assert errors_apart(found.averaged.sample.posterior[name], fit.sample.posterior[name]) < MOST_ERRORS
    kept = found.table.index[1:]
    assert len(kept) > 1
    share = default.loc[kept, ["probability", "mcse"]] / default.loc[kept, "probability"].sum()
    gaps = found.table.loc[kept, found.errors.columns].sub(share["probability"], axis=0).abs()
    assert (gaps < MOST_ERRORS * np.hypot(found.errors.loc[kept], share[["mcse"]].to_numpy())).all(
        axis=None
    ), (found.table, found.errors, share)
    assert found.table.loc["{}", ["eigenvalue", "long_run_revision"]].tolist() == pytest.approx([1, 1])
    assert found.fits[kept[0]].acceptance_rates().between(0.2, 0.5).all()


@pytest.mark.slow
def test_the_stand_in_converges():
    strip = dtsm.forward_strip(shared_path("data", "gsw_svensson_daily.xlsx"), "1990", "2007-06")
    fit = dtsm.fit(dtsm.FuturesAFNS(strip), progress=False)
    assert highest_r_hat(fit) <= 1.01
    assert worst_ess(fit) >= 400
