"""Saving and loading."""

import os

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtsm_jax as dtsm


@pytest.fixture(scope="module")
def content(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    fit.save(path)
    return path.read_bytes()


@pytest.fixture
def path(content, tmp_path):
    (tmp_path / "fit.nc").write_bytes(content)
    return tmp_path / "fit.nc"


def test_a_loaded_fit_gives_the_same_results(fit, path):
    loaded = dtsm.load(path)
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.term_premium(84), fit.term_premium(84), check_exact=True)
    for name, draws in fit.idata["posterior"].data_vars.items():
        xr.testing.assert_equal(loaded.idata["posterior"][name], draws)


@pytest.mark.filterwarnings("ignore::dtsm_jax.ConvergenceWarning")
def test_every_setting_of_the_model_is_kept(model, tmp_path):
    custom = dtsm.JSZ(
        dtsm.datasets.mcculloch_kwon().noting("Ein Hinweis: ±1 €."),
        maturities=model.maturities,
        model_prior=dtsm.BetaBinomial(1, 3),
        sigma_prior=dtsm.InverseWishart(5, 0.1),
        sigma_e_prior=dtsm.InverseGamma(2, 0.01),
        weights=2 * model.weights,
        prior_variances=model.prior_variances,
    )
    fit = dtsm.fit(custom, draws=50, progress=False)
    fit.save(tmp_path / "ü new" / "fit.nc")
    loaded = dtsm.load(tmp_path / "ü new" / "fit.nc")
    pd.testing.assert_frame_equal(loaded.model.full_panel.to_frame(), custom.full_panel.to_frame())
    assert loaded.model.panel.notes == custom.panel.notes
    again = dtsm.fit(loaded.model, **loaded.settings, progress=False)
    pd.testing.assert_frame_equal(again.parameters(), fit.parameters())


def test_arviz_opens_the_file(fit, path):
    np.testing.assert_array_equal(az.from_netcdf(path)["posterior"]["phi_q"], fit.idata["posterior"]["phi_q"])


def test_a_file_that_xarray_rewrote_still_loads(fit, path):
    xr.load_datatree(path, engine="h5netcdf").to_netcdf(path, engine="h5netcdf")
    pd.testing.assert_frame_equal(dtsm.load(path).parameters(), fit.parameters())


def test_a_newer_format_is_refused(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(dtsm.InputError, match=r"format version 99.*Upgrade"):
        dtsm.load(path)


@pytest.mark.parametrize("share", np.linspace(0, 0.999, 9))
def test_damage_is_found(share, content, path):
    place = int(share * len(content))
    for damaged in (content[:place], content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]):
        path.write_bytes(damaged)
        with pytest.raises(dtsm.InputError, match="damaged"):
            dtsm.load(path)


def test_other_files_are_refused(tmp_path):
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(dtsm.InputError, match="not written by dtsm_jax"):
        dtsm.load(tmp_path / "other.nc")
    with pytest.raises(dtsm.InputError, match="Cannot open"):
        dtsm.load(tmp_path / "absent.nc")


def test_a_failed_save_leaves_the_old_file(fit, content, path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(dtsm.InputError, match="No space left"):
        fit.save(path)
    assert path.read_bytes() == content
    assert list(path.parent.iterdir()) == [path]
