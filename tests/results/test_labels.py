"""A Series, DataFrame or DataArray is aligned by its labels or refused, and never read by position."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtsm_jax as dtsm
from dtsm_jax.results.backtest import checked_bounds
from dtsm_jax.support.checks import finite_array, named_arrays

FACTORS = ["level", "slope", "curvature"]
SCALE = pd.DataFrame([[3, 1, 0], [1, 2, 0.5], [0, 0.5, 1]], FACTORS, FACTORS)
BY_ELEMENT = pd.Series(np.linspace(0.1, 0.9, 12), range(1, 13))


@pytest.fixture(scope="module", params=["jsz", "afns", "futures"])
def stored(request):
    return dtsm.load(Path(__file__).parents[1] / "released" / "0.1.0" / f"{request.param}.nc")


@pytest.fixture(scope="module")
def draw(stored):
    return stored.idata["posterior"].isel(chain=0, draw=0)


def plain(draw):
    return {name: values.to_numpy() for name, values in draw.data_vars.items()}


def backwards(draw):
    """Return the same draw with every axis reversed and every matrix transposed."""
    return {
        name: values.isel(dict.fromkeys(values.dims, slice(None, None, -1))).transpose()
        for name, values in draw.data_vars.items()
    }


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame,
        lambda frame: frame.iloc[[1, 2, 0], ::-1],
        lambda frame: frame.iloc[:, ::-1].reset_index(drop=True),
        lambda frame: frame.iloc[:, ::-1].set_axis(["PC1", "PC2", "PC3"]),
        lambda frame: frame.iloc[:, ::-1].set_axis(["10y", "5y", "3y", "1y", "6m", "3", 1.0], axis=1),
        lambda frame: xr.DataArray(frame.iloc[::-1, ::-1], dims=["factor", "maturity"]),
        lambda frame: [row[::-1] for _, row in frame.iterrows()],
        lambda frame: pd.DataFrame(frame.to_numpy()),
    ],
)
def test_weights_are_aligned(form, model):
    weights = form(pd.DataFrame(model.weights, FACTORS, model.maturities))
    np.testing.assert_array_equal(model.replace(weights=weights).weights, model.weights)


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame.rename(columns={60: 84}),
        lambda frame: frame.rename(columns={60: "10y"}),
        lambda frame: frame.set_axis(list("abcdefg"), axis=1),
        lambda frame: frame.set_axis(["slope", "level", "hump"]),
        lambda frame: pd.DataFrame(frame.to_numpy()).iloc[:, ::-1],
    ],
)
def test_weights_with_other_labels_are_refused(form, model):
    with pytest.raises(dtsm.InputError, match=r"weights .* has the labels"):
        model.replace(weights=form(pd.DataFrame(model.weights, FACTORS, model.maturities)))


def test_priors_are_aligned(model):
    changed = model.replace(prior_variances=BY_ELEMENT[::-1], model_prior=BY_ELEMENT[::-1])
    np.testing.assert_array_equal(changed.prior_variances, BY_ELEMENT)
    np.testing.assert_array_equal(changed.model_prior.probability, BY_ELEMENT)
    np.testing.assert_array_equal(dtsm.InverseWishart(5, SCALE.iloc[::-1, [1, 2, 0]]).scale, SCALE)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.replace(prior_variances=BY_ELEMENT.rename({12: 13})),
        lambda model: dtsm.Bernoulli(BY_ELEMENT[[4, 7]]),
        lambda model: dtsm.InverseWishart(5, SCALE.rename(index=str.upper)),
        lambda model: model.replace(restrictions=BY_ELEMENT > 0.5),
        lambda model: model.replace(restrictions=(BY_ELEMENT > 0.5).to_frame().T),
        lambda model: model.replace(restrictions={1: True, 7: False}),
        lambda model: dtsm.AFNS(model.panel, lambda0_prior=pd.Series([dtsm.StudentT(0, 1)] * 3, FACTORS)),
        lambda model: checked_bounds(pd.DataFrame([[-1, 2]])),
        lambda model: finite_array("values", SCALE),
        lambda model: named_arrays({"values": xr.DataArray(SCALE["level"])}, {"values": (3,)}),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(call, model):
    with pytest.raises(dtsm.InputError):
        call(model)


def test_a_draw_means_the_same_in_any_order(stored, draw):
    frames = {name: values.to_pandas() for name, values in backwards(draw).items()}
    expected = dtsm.Economics(stored.model, plain(draw)).record.params
    for params in (draw, backwards(draw), frames):
        np.testing.assert_equal(dtsm.Economics(stored.model, params).record.params, expected)
    assert stored.model.log_likelihood(frames) == stored.model.log_likelihood(plain(draw))
    with pytest.raises(dtsm.InputError, match="lambda0 has the labels"):
        stored.model.simulate(draw.assign_coords(risk=["a", "b", "c"]))


@pytest.mark.parametrize("stored", ["jsz", "futures"], indirect=True)
def test_initial_factors_are_aligned(stored, draw):
    first = pd.Series([6.0, -1.0, 0.5], FACTORS)
    labelled, by_position = (
        stored.model.simulate(draw, 5, initial=each).to_frame() for each in (first[::-1], first.tolist())
    )
    pd.testing.assert_frame_equal(labelled, by_position)


def test_a_labelled_list_of_periods_is_only_a_list(float64):
    short_rate, dynamics = dtsm.affine.ShortRate(0.0, np.ones(1)), dtsm.affine.VAR(np.zeros(1), np.eye(1) / 2)
    periods = pd.Series({"long": 2, "short": 1})
    loadings = dtsm.affine.yield_loadings(short_rate, dynamics, np.eye(1), periods)
    np.testing.assert_allclose(loadings.slope, [[0.75], [1]])


def test_the_array_functions_refuse_labels(float64):
    weights = pd.DataFrame([[0.2, 0.8]], columns=[120, 12])
    with pytest.raises(dtsm.InputError, match="labels of a DataFrame"):
        dtsm.affine.jsz_pricing(0.0, np.array([0.9]), np.eye(1), weights, [12, 120])
