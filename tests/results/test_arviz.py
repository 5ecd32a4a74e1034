"""The calls that ArviZ's users make, with default arguments, for each model. CI runs them on both stacks."""

import functools

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import dtsm_jax as dtsm
from tests.test_compatibility import RELEASED

pytestmark = [
    pytest.mark.filterwarnings("ignore::dtsm_jax.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # ArviZ divides by the spread of constants.
    pytest.mark.filterwarnings("ignore:.*(Pareto|max_subplots):UserWarning"),
]

IS_OLDER = az.__version__.startswith("0.")
MODELS = ["jsz", "afns", "futures"]
SCALARS = {"jsz": ["k_inf", "sigma_e"], "afns": ["kappa", "lambda0"], "futures": ["rho", "sigma_e"]}
COLUMNS = {"jsz": {"maturity": 120}, "afns": {"maturity": 36}, "futures": {"contract": 4}}

if IS_OLDER:
    POSTERIOR_PLOTS = ["plot_trace", "plot_rank", "plot_forest", "plot_posterior"]
    PANEL_PLOTS, COLUMN_PLOTS = ["plot_ppc", "plot_bpv"], []
else:
    POSTERIOR_PLOTS = ["plot_trace", "plot_rank", "plot_forest", "plot_dist"]
    PANEL_PLOTS, COLUMN_PLOTS = ["plot_ppc_dist", "plot_ppc_tstat"], ["plot_ppc_interval", "plot_ppc_pit"]


@pytest.fixture(autouse=True)
def _no_figures_left():
    yield
    plt.close("all")


@functools.cache
def stored(name):
    """Return a fit that the first release saved. It has 40 draws."""
    return dtsm.load(RELEASED / "0.1.0" / f"{name}.nc")


@functools.cache
def with_all_groups(name, maturity=None):
    return stored(name).to_idata(log_likelihood=True, posterior_predictive=True, maturity=maturity)


def with_one_column(name):
    return with_all_groups(name, *COLUMNS[name].values())


def series(idata):
    """Return the name of the observed variable."""
    (name,) = idata["observed_data"].data_vars
    return name


def loo_pit(idata):
    values = az.loo_pit(idata, y=series(idata)) if IS_OLDER else az.loo_pit(idata)[series(idata)]
    return np.asarray(values)


def assert_draws_something(plot, idata, **arguments):
    getattr(az, plot)(idata, **arguments)
    assert any(axes.has_data() for axes in plt.gcf().axes)
    plt.close("all")


@pytest.mark.parametrize("name", MODELS)
def test_tables_agree_with_the_fits_own(name):
    idata, ours = stored(name).idata, stored(name).parameters()
    scalar = SCALARS[name][0]
    assert set(ours.index) <= set(az.summary(idata).index)
    means = az.summary(idata, round_to="none")["mean"].astype(float)
    np.testing.assert_allclose(means[ours.index], ours["mean"])
    assert float(az.rhat(idata)[scalar]) == pytest.approx(ours.loc[scalar, "r_hat"])
    assert float(az.ess(idata)[scalar]) == pytest.approx(ours.loc[scalar, "ess_bulk"])


@pytest.mark.parametrize(("name", "element"), [("jsz", 7), ("futures", 4)])
def test_the_meaning_of_an_element_is_in_the_posterior_and_in_its_file(name, element, tmp_path):
    stored(name).save(tmp_path / "fit.nc")
    for idata in (
        stored(name).idata,
        dtsm.load(tmp_path / "fit.nc").idata,
        az.from_netcdf(tmp_path / "fit.nc"),
    ):
        meaning = idata["posterior"]["meaning"].sel(element=element).item()
        assert meaning == "effect of slope on the price of level risk"
        assert f"gamma[{element}]" in az.summary(idata).index
    xr.testing.assert_identical(
        dtsm.load(tmp_path / "fit.nc").idata["posterior"]["meaning"],
        stored(name).idata["posterior"]["meaning"],
    )


def test_an_indicator_that_never_changes_has_a_rank_plot():
    idata = stored("jsz").idata
    assert (idata["posterior"]["gamma"].std(["chain", "draw"]) == 0).any()
    assert_draws_something("plot_rank", idata, var_names="gamma")


@pytest.mark.parametrize("maturity", ["7y", "soon", [12, 36]])
def test_a_maturity_that_the_model_lacks_is_refused(maturity):
    with pytest.raises(dtsm.InputError):
        stored("jsz").to_idata(maturity=maturity)


def test_loo_pit_follows_the_predictive_distribution(fit):
    idata = fit.to_idata(log_likelihood=True, posterior_predictive=True, thin=10, maturity="10y")
    observed = fit.model.panel.to_frame()[120].to_numpy()
    is_below = idata["posterior_predictive"]["yields"].to_numpy() <= observed
    weights = np.exp(-idata["log_likelihood"]["yields"].to_numpy())
    unsmoothed = (weights * is_below).sum(axis=(0, 1)) / weights.sum(axis=(0, 1))
    assert np.median(np.abs(loo_pit(idata) - unsmoothed)) < 0.002  # Pareto smoothing moves only the tail.
    assert loo_pit(idata).mean() == pytest.approx(0.5, abs=3 / np.sqrt(12 * len(observed)))


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
class TestEveryModel:
    @pytest.mark.parametrize("plot", POSTERIOR_PLOTS)
    def test_posterior_plots(self, name, plot):
        # This AFNS has a macro factor and 45 entries, and ArviZ 1.x refuses more than 40 panels.
        with az.rc_context({"plot.max_subplots": 45} if name == "afns" else {}):
            assert_draws_something(plot, stored(name).idata)

    def test_pair_plot(self, name):
        """ArviZ 1.x draws at most six entries against each other, so there they must be chosen."""
        assert_draws_something("plot_pair", stored(name).idata, var_names=None if IS_OLDER else SCALARS[name])

    def test_predictive_plots(self, name):
        whole, column = with_all_groups(name), with_one_column(name)
        for plot in PANEL_PLOTS:
            assert_draws_something(plot, whole)
        for plot in PANEL_PLOTS + COLUMN_PLOTS:
            assert_draws_something(plot, column)
        assert_draws_something("plot_loo_pit", column, **({"y": series(column)} if IS_OLDER else {}))

    def test_one_column_is_cut_from_the_whole_panel(self, name):
        whole, column = with_all_groups(name), with_one_column(name)
        y = series(whole)
        for group in "observed_data", "posterior_predictive":
            xr.testing.assert_equal(column[group][y], whole[group][y].sel(COLUMNS[name], drop=True))
        xr.testing.assert_equal(column["log_likelihood"][y], whole["log_likelihood"][y])
        assert loo_pit(column).shape == (len(stored(name).model.panel),)

    def test_loo_leaves_out_a_date_and_compare_ranks_by_it(self, name):
        idata = with_all_groups(name)
        loo = az.loo(idata, pointwise=True)
        by_date = np.asarray(loo.loo_i if IS_OLDER else loo.elpd_i)
        densities = np.exp(idata["log_likelihood"][series(idata)].to_numpy())
        harmonic_mean = 1 / np.mean(1 / densities, axis=(0, 1))
        assert np.median(np.abs(by_date - np.log(harmonic_mean))) < 0.02

        worse = stored(name).to_idata(log_likelihood=True)
        worse["log_likelihood"][series(idata)] -= 1
        assert list(az.compare({"worse": worse, "fitted": idata}).index) == ["fitted", "worse"]


@pytest.mark.slow
@pytest.mark.parametrize("plot", POSTERIOR_PLOTS)
def test_a_long_run_with_rare_elements_can_be_plotted(plot, fit):
    assert_draws_something(plot, fit.idata)


@pytest.mark.slow
def test_yields_with_gaps():
    frame = stored("afns").model.panel.to_frame()
    frame.iloc[10:14, 2] = frame.iloc[30] = np.nan
    fit = dtsm.fit(dtsm.AFNS(dtsm.YieldPanel(frame)), draws=100, progress=False)
    whole = fit.to_idata(log_likelihood=True, posterior_predictive=True)
    assert np.isfinite(az.loo(whole).se)
    np.testing.assert_array_equal(whole["log_likelihood"]["date"], frame.dropna(how="all").index)
    for plot in PANEL_PLOTS:
        assert_draws_something(plot, whole)
    column = fit.to_idata(log_likelihood=True, posterior_predictive=True, maturity=36)
    np.testing.assert_array_equal(column["observed_data"]["yields"], frame[36].dropna())
    assert len(loo_pit(column)) == len(frame) - 5
