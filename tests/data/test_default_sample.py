"""Which maturities and dates a model takes when the user names none."""

import pickle

import numpy as np
import pandas as pd
import pytest

import dtsm_jax as dtsm
from dtsm_jax.estimation.learning import training_model
from dtsm_jax.storage.models import put_together, take_apart

USUAL = [12, 24, 36, 48, 60, 84, 120]


def panel_of(maturities, absent=None):
    """Return 100 months of yields, without those in the rows that `absent` gives for each maturity."""
    random, decay = np.random.default_rng(0), np.exp(-np.array(maturities) / 40)
    factors = random.normal(0, 0.15, (100, 3)).cumsum(axis=0)
    values = 5 + factors @ [decay**0, decay, decay**2] + random.normal(0, 0.02, (100, len(maturities)))
    frame = pd.DataFrame(values, pd.date_range("2000-01", periods=100, freq="ME"), maturities)
    for months, rows in (absent or {}).items():
        frame.loc[frame.index[rows], months] = np.nan
    return dtsm.YieldPanel(frame)


@pytest.mark.parametrize(
    ("absent", "dropped", "n_dates"),
    [
        ({360: slice(60)}, [360], 100),
        ({360: slice(26), 240: slice(17)}, [240, 360], 100),
        ({360: slice(70, None), 240: slice(4)}, [360], 96),
        ({240: slice(40, 46)}, [240], 100),
        ({360: slice(60), 12: slice(20, 21)}, [12, 360], 100),
        ({360: slice(50), 240: slice(50, None)}, [240, 360], 100),
        ({360: slice(40), 240: slice(15), 120: slice(15)}, [360], 85),
        ({360: slice(40), 240: slice(40), 120: slice(40)}, [120, 240, 360], 100),
        ({360: slice(5)}, [], 95),
    ],
)
def test_a_sparse_maturity_goes_before_many_dates_do(absent, dropped, n_dates):
    model = dtsm.JSZ(panel_of([*USUAL, 240, 360], absent))
    assert model.maturities == [months for months in [*USUAL, 240, 360] if months not in dropped]
    assert len(model.panel) == n_dates
    assert any("--maturities" in doubt for doubt in model.panel.doubts) == bool(dropped)


def test_chosen_maturities_stay_and_the_lost_dates_are_in_doubt():
    chosen = [12, 24, 60, 120, 360]
    model = dtsm.JSZ(panel_of([*USUAL, 360], {360: slice(60)}), maturities=chosen)
    assert (model.maturities, len(model.panel)) == (chosen, 40)
    assert "for lack of 30y" in model.panel.doubts[0]
    assert put_together(*take_apart(model)).maturities == chosen


def test_doubts_go_wherever_the_model_goes():
    model = dtsm.JSZ(panel_of([*USUAL, 360], {360: slice(60)}))
    assert "Left out 30y, with which only 40 of these 100" in model.panel.doubts[0]
    for panel in (
        model.replace(g=10).panel,
        put_together(*take_apart(model)).panel,
        training_model(model, "2005").panel,
        pickle.loads(pickle.dumps(model.panel)).select([12, 24]),
        dtsm.read_yields(model.panel, start="2003"),
    ):
        assert panel.doubts == model.panel.doubts


def test_afns_keeps_the_short_end_of_a_wide_panel():
    wide = panel_of(list(range(1, 121)))
    assert dtsm.AFNS(wide).maturities == [1, 3, 6, *USUAL]
    assert dtsm.AFNS(dtsm.read_yields(wide, frequency="quarterly")).maturities == [3, 6, *USUAL]
    assert dtsm.AFNS(panel_of(list(range(1, 121)), {1: slice(90)})).maturities == [2, 3, 6, *USUAL]
    assert dtsm.JSZ(wide).maturities == USUAL
    assert put_together(*take_apart(dtsm.AFNS(wide, maturities=USUAL))).maturities == USUAL
