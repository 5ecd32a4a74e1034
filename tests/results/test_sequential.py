"""Sequential estimation and backtests of JSZ."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import optimize, stats

import dtsm_jax as dtsm
from dtsm_jax.analysis import scores
from dtsm_jax.cli import main
from dtsm_jax.inference.chains import Settings
from dtsm_jax.models.jsz import auto
from tests.support import MOST_ERRORS, mean_and_error, reference, shared_path

OPTIONS = {"train_end": "1978-12", "particles": 1000, "progress": False}


@pytest.fixture(scope="module")
def frame():
    return dtsm.datasets.mcculloch_kwon().to_frame().loc["1968":"1981"]


def build(frame, **arguments):
    return dtsm.JSZ(dtsm.YieldPanel(frame), maturities=[1, 3, 6, 12, 36, 60, 120], **arguments)


def run_backtest(frame):
    return dtsm.backtest(build(frame), horizons=[1, 6], maturities=[5, 11], interpolate=True, **OPTIONS)


@pytest.fixture(scope="module")
def state(frame):
    return dtsm.sequential(build(frame), **OPTIONS)


@pytest.fixture(scope="module")
def early(frame):
    return dtsm.sequential(build(frame[:"1980-03"]), **OPTIONS)


@pytest.fixture(scope="module")
def test(frame):
    return run_backtest(frame)


def assert_matches_batch(state, draws, log_evidence, log_evidence_se):
    """Particles that have just been moved are worth at least half their number."""
    particles = state.to_fit().idata["posterior"]
    for name, values in particles.data_vars.items():
        centre = draws[name].mean(axis=(0, 1))
        for power in (1, 2):
            ours, theirs = ((each - centre) ** power for each in (values.to_numpy(), draws[name]))
            mean, error = mean_and_error(theirs)
            own_error = np.maximum(ours.std(axis=(0, 1)), theirs.std(axis=(0, 1))) / np.sqrt(
                state.settings["particles"] / 2
            )
            assert (
                np.abs(ours.mean(axis=(0, 1)) - mean) <= MOST_ERRORS * np.hypot(error, own_error)
            ).all(), name
    assert_evidence_matches(state, log_evidence, log_evidence_se)


def assert_evidence_matches(state, log_evidence, log_evidence_se):
    last = state.history.iloc[-1]
    assert 0 < last["log_evidence_se"] < 0.1
    error = np.hypot(last["log_evidence_se"], log_evidence_se)
    assert abs(last["log_evidence"] - log_evidence) < MOST_ERRORS * error


def assert_matches_fit(state):
    batch = dtsm.fit(state.model, progress=False)
    assert_matches_batch(
        state,
        {name: each.to_numpy() for name, each in batch.idata["posterior"].data_vars.items()},
        batch.log_evidence,
        batch.log_evidence_se,
    )
    return batch


def test_particles_match_a_batch_fit_through_the_rate_shock_of_1979(state, frame):
    batch = assert_matches_fit(state)
    assert state.history["n_moves"].max() > 1
    np.testing.assert_array_equal(state.model.weights, build(frame[:"1978"]).weights)
    np.testing.assert_array_equal(state.model.prior_variances, build(frame[:"1978"]).prior_variances)
    # The premium has a long, thin tail. So a band's end is judged by the mass beyond it, whose arcsine
    # root has a standard error that does not depend on the shape.
    tails = np.sin(np.arcsin(0.025**0.5) + np.array([-1, 1]) * MOST_ERRORS / (2 * np.sqrt(500))) ** 2
    for ours, band in [
        (state.term_premium(60), lambda prob: batch.term_premium(60, prob=prob).iloc[-1]),
        (state.persistence(), lambda prob: batch.persistence(prob=prob).loc["P"]),
        (
            state.parameters()[name := "sigma[slope, level]"],
            lambda prob: batch.parameters(prob=prob).loc[name],
        ),
    ]:
        (mean, lower, upper), theirs, (wide, narrow) = ours.iloc[-1], band(0.95), map(band, 1 - 2 * tails)
        assert abs(mean - theirs["mean"]) < MOST_ERRORS * (
            theirs["upper"] - theirs["lower"]
        ) / 3.92 / np.sqrt(500)
        assert wide["lower"] < lower < narrow["lower"]
        assert narrow["upper"] < upper < wide["upper"]
    np.testing.assert_allclose(
        state.inclusion_probabilities().iloc[-1],
        batch.inclusion_probabilities(),
        atol=MOST_ERRORS * 0.5 / np.sqrt(500),
    )
    assert "Sampler 'sequential'" in str(state.to_fit().summary())


def test_the_evidence_and_its_error_reach_the_fit_and_its_summary(state):
    fit, history = state.to_fit(), state.history
    value, error = history[["log_evidence", "log_evidence_se"]].iloc[-1]
    assert (fit.log_evidence, fit.log_evidence_se) == (value, error)
    assert f"is {value:.3f}, with standard error {error:.3f}." in " ".join(str(fit.summary()).split())
    np.testing.assert_allclose(history["log_predictive"].cumsum(), history["log_evidence"])


@pytest.mark.slow
def test_a_released_state_has_no_error_until_a_move_measures_its_evidence():
    older = dtsm.load(Path(__file__).parents[1] / "released" / "0.1.0" / "sequential.nc")
    assert older.history["log_evidence_se"].isna().all()
    assert older.to_fit().log_evidence_se is None
    newer = older.update(dtsm.read_yields(dtsm.datasets.mcculloch_kwon(), end="1980-12"), progress=False)
    pd.testing.assert_frame_equal(newer.history[: len(older.history)], older.history)
    later = newer.history[len(older.history) :]
    assert (later["log_evidence_se"].notna() == (later["n_moves"].cumsum() > 0)).all()
    batch = dtsm.fit(newer.model, progress=False)
    assert_evidence_matches(newer, batch.log_evidence, batch.log_evidence_se)


def test_the_ssvs_spike_and_a_filtered_prior(frame, float64):
    model = build(frame, model_prior=0.5 * np.isin(np.arange(1, 13), [4, 7]))
    state = dtsm.sequential(model, spike="ssvs", **OPTIONS)
    run = auto.sample(
        state.model.spec,
        Settings(4, 5000, None, 1, False),
        has_wide_spike=True,
    )
    assert_matches_batch(state, run.draws, run.facts["log_evidence"], run.facts["log_evidence_se"])
    prices = state.to_fit().idata["posterior"]["lambda1"]
    assert (prices != 0).all(["chain", "draw"]).to_numpy().sum(axis=1).tolist() == [2, 0, 0]


@pytest.mark.parametrize("restrictions", ["select", [7]])
def test_particles_match_a_batch_fit_after_march_2020(restrictions):
    panel = dtsm.read_yields(shared_path("data", "liu_wu_monthly.csv"), start="2005", end="2020-06")
    assert_matches_fit(dtsm.sequential(dtsm.JSZ(panel, restrictions=restrictions), "2017-12", progress=False))


@pytest.mark.slow
def test_saving_loading_and_updating_equals_an_unbroken_run(state, early, frame, tmp_path):
    early.save(tmp_path / "state.nc")
    resumed = (
        dtsm.load(tmp_path / "state.nc").update(frame[:"1980-04"]).update(dtsm.YieldPanel(frame["1980-05":]))
    )
    pd.testing.assert_frame_equal(resumed.history, state.history, check_exact=True)
    pd.testing.assert_frame_equal(resumed.parameters(), state.parameters(), check_exact=True)
    resumed.to_fit().save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(dtsm.load(tmp_path / "fit.nc").parameters(), state.to_fit().parameters())
    assert resumed.update(frame) is resumed
    assert len(early.history) == 16


def test_later_data_change_no_earlier_forecast(test, frame):
    changed = frame.copy()
    changed.loc["1981-01":] += np.linspace(1, 0.5, 10)
    other, known = run_backtest(changed), {"origin": slice(None, "1980-12")}
    xr.testing.assert_equal(other.draws.sel(known), test.draws.sel(known))
    names = ["mean", "sd", "benchmark", "benchmark_sd", "yield_forecast"]
    xr.testing.assert_equal(other.forecasts[names].sel(known), test.forecasts[names].sel(known))
    assert (other.forecasts["mean"] != test.forecasts["mean"]).sel(origin="1981-01").all()


def test_outcomes_and_benchmarks_by_hand(test, frame):
    returns = (11 * frame[11] - 5 * frame[5].shift(-6)) / 6 - frame[6]
    cell = test.forecasts.sel(horizon=6, maturity=5).to_dataframe()
    assert cell.index[0] == pd.Timestamp("1978-12-31")
    np.testing.assert_allclose(cell["realised"], returns["1978-12":])
    assert cell.loc["1980-07-31", "benchmark"] == pytest.approx(returns[:"1980-01"].mean())
    errors = (cell["realised"] - cell["mean"]) ** 2, (cell["realised"] - cell["benchmark"]) ** 2
    assert test.scores(bounds=(-1, 2)).loc[(6, 5), "r2"] == pytest.approx(
        1 - errors[0].sum() / errors[1].sum()
    )
    walk = (frame[5].shift(-6) - frame[5])["1978-12":]
    assert test.yield_scores().loc[(6, 5), "random_walk_rmse"] == pytest.approx(np.sqrt((walk**2).mean()))
    assert test.notes == ("Interpolated the 17m yields in realised returns.",)


def test_predictive_moments_draws_and_densities_agree(test):
    last = test.state.to_fit().expected_returns(11, 6).iloc[-1]
    error = (last["upper"] - last["lower"]) / 3.92 * np.sqrt(2 / 500)
    assert abs(test.forecasts["mean"].sel(horizon=6, maturity=5)[-1] - last["mean"]) < MOST_ERRORS * error
    found = test.forecasts.dropna("origin")
    draws = test.draws.sel(origin=found["origin"])
    np.testing.assert_allclose(draws.std("draw"), found["sd"], rtol=0.05)
    np.testing.assert_allclose((draws.mean("draw") - found["mean"]) / found["sd"], 0, atol=0.05)
    is_central = abs(found["realised"] - found["mean"]) < found["sd"]
    normal = stats.norm.logpdf(found["realised"], found["mean"], found["sd"])
    assert abs(found["log_density"] - normal).where(is_central).max() < 0.05


@pytest.mark.parametrize("risk_aversion", [1, 3])
def test_certainty_equivalent_by_hand(risk_aversion, test):
    cell = test.forecasts.sel(horizon=6, maturity=5).to_dataframe()
    weights = test.weights(risk_aversion, (-1, 2)).loc[6, 5]
    safe, risky = np.exp(cell["safe_yield"] / 200), np.exp((cell["safe_yield"] + cell["realised"]) / 200)
    ours, theirs = (
        stats.pmean(((1 - share) * safe + share * risky).dropna(), 1 - risk_aversion)
        for _, share in weights.items()
    )
    assert test.scores(risk_aversion, (-1, 2)).loc[(6, 5), "cer"] == pytest.approx(
        100 * ((ours / theirs) ** 2 - 1)
    )
    assert weights.stack().between(-1, 2).all()


@pytest.mark.parametrize(
    ("mean", "bounds"),
    [(0.01, (-np.inf, np.inf)), (-0.02, (-np.inf, np.inf)), (0.1, (-np.inf, np.inf)), (0.03, (0, 1))],
)
def test_best_weights_match_a_scalar_search(mean, bounds):
    gains = np.expm1(np.random.default_rng(0).normal(mean, 0.05, 500))
    limits = max(bounds[0], -1 / gains.max()), min(bounds[1], -1 / gains.min())
    best = optimize.minimize_scalar(
        lambda weight: np.mean((1 + weight * gains) ** -2.0), bounds=limits, options={"xatol": 1e-9}
    )
    assert scores.best_weights(gains[None], 3, bounds)[0] == pytest.approx(best.x, abs=1e-4)


def test_diebold_mariano_matches_statsmodels():
    gains = 0.3 + np.convolve(np.random.default_rng(0).standard_normal(131), np.ones(12), "valid") / 4
    result = sm.OLS(gains, np.ones(120)).fit(cov_type="HAC", cov_kwds={"maxlags": 15})
    assert scores.diebold_mariano(gains, 12) == pytest.approx(
        stats.t.sf(result.tvalues[0] * np.sqrt(1 - 16 / 120 + (16 / 120) ** 2 / 3), 1.5 * 120 / 16)
    )


@pytest.mark.parametrize("overlap", [1, 12])
def test_diebold_mariano_rejects_a_true_null_about_as_often_as_it_says(overlap):
    noise = np.random.default_rng(0).standard_normal((2000, 130))
    p_values = [scores.diebold_mariano(np.convolve(row, np.ones(overlap), "valid"), overlap) for row in noise]
    assert 0.025 < np.mean(np.array(p_values) < 0.05) < 0.1


@pytest.mark.parametrize(("name", "restrictions"), [("none", "none"), ("7", [7])])
def test_reference_r2(name, restrictions):
    case = reference("backtest")
    panel = dtsm.read_yields(shared_path("data", case["file"]), start=case["start"], end=case["end"])
    model = dtsm.JSZ(panel, restrictions=restrictions, maturities=case["maturities"])
    found = dtsm.backtest(model, case["train_end"], progress=False).scores()["r2"]
    assert {
        f"h{horizon}_sale{maturity}": value for (horizon, maturity), value in found.items()
    } == pytest.approx(case["r2"][name], abs=0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"maturities": [24]}, "need 2y, 25m yields"),
        ({"maturities": [120], "interpolate": True}, "121m yield .* cannot be interpolated"),
        ({"train_end": "1981-11"}, "Fewer than 3 returns"),
        ({"train_end": "1950"}, "before the data"),
        ({"particles": 10}, "particles must be"),
    ],
)
def test_bad_backtests(arguments, message, frame):
    with pytest.raises(dtsm.InputError, match=message):
        dtsm.backtest(build(frame), **{"train_end": "1978", "horizons": [1], "maturities": [5]} | arguments)


@pytest.fixture
def saved(early, tmp_path):
    early.save(tmp_path / "state.nc")
    return tmp_path / "state.nc"


def update(saved, frame):
    frame.to_csv(saved.parent / "yields.csv")
    return main(["update", str(saved), str(saved.parent / "yields.csv")])


def test_another_source_leaves_a_note(early, frame):
    newer = early.update(dtsm.YieldPanel(frame["1980-04":"1980-04"], source="another curve"))
    assert "From 1980-04 the data come from another curve." in newer.model.panel.notes


def test_update_adds_finished_months_only(saved, state, frame, capsys):
    assert (
        update(saved, frame[:"1980-06"].rename({pd.Timestamp("1980-06-30"): pd.Timestamp("1980-06-12")})) == 0
    )
    assert "Left 1980-06 for later" in capsys.readouterr().out
    pd.testing.assert_frame_equal(dtsm.load(saved).history, state.history[:"1980-05"])


@pytest.mark.parametrize(
    ("change", "status", "message"),
    [
        (lambda frame: frame[:"1980-03"], 0, "No new date"),
        (lambda frame: frame + 0.01 * (frame.index == "1975-05-31")[:, None], 2, "1m yield for 1975-05 was"),
        (lambda frame: frame.drop(pd.Timestamp("1980-04-30")), 2, "needs 1980-04 next"),
        (lambda frame: frame.drop(columns=60), 2, "no 5y yield"),
    ],
)
def test_update_leaves_the_state_alone(change, status, message, saved, frame, capsys):
    before = saved.stat().st_mtime_ns, saved.read_bytes()
    assert update(saved, change(frame)) == status
    assert message in "".join(capsys.readouterr())
    assert (saved.stat().st_mtime_ns, saved.read_bytes()) == before


@pytest.mark.slow
def test_the_commands_start_a_state_and_write_a_backtest(test, tmp_path):
    shared = "--start 1968 --end 1981 --train-end 1978-12 --particles 1000"
    flags = f"{shared} --horizons 1,6 --maturities 5,11 --interpolate --bounds=-1,2"
    flags += " --model-maturities 1,3,6,12,36,60,120"
    assert main(["backtest", *flags.split(), "--out", str(tmp_path)]) == 0
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "scores.csv", index_col=[0, 1]), test.scores(3, (-1, 2)), atol=1e-6
    )
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") == 4
    assert (
        main(["update", str(tmp_path / "new.nc"), *shared.split(), "--maturities", "1,3,6,12,36,60,120"]) == 0
    )
    pd.testing.assert_frame_equal(
        dtsm.load(tmp_path / "new.nc").history, dtsm.load(tmp_path / "state.nc").history
    )
