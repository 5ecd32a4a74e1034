"""Sequential estimation and backtests use a survey only from the date on which it was available."""

import numpy as np
import pandas as pd
import pytest

import dtsm_jax as dtsm
from tests.support import MOST_ERRORS, errors_apart

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def recent():
    return dtsm.read_yields(dtsm.datasets.mcculloch_kwon(), [3, 6, 12, 36], "1983", "1990-06")


@pytest.fixture(scope="module")
def rows(recent):
    """Dated in January, April, July and October, and published at the end of the next month."""
    short, spans = recent.to_frame()[3].iloc[::3], [(6, 8, 0.9), (0, 35, 0.7)]
    cells = [(date, 3, a, b, 7 + kept * (rate - 7)) for date, rate in short.items() for a, b, kept in spans]
    rows = pd.DataFrame(cells, columns=["date", "maturity", "first", "last", "value"])
    return rows.assign(available=rows["date"] + pd.offsets.MonthEnd(1))


def backtest(recent, rows):
    model = dtsm.JSZ(recent, 2, surveys=rows)
    return dtsm.backtest(model, "1989-01", 3, 3, progress=False, particles=1000)


@pytest.fixture(scope="module")
def test(recent, rows):
    return backtest(recent, rows)


def test_particles_match_a_batch_fit(test):
    ours, batch = test.state.to_fit(), dtsm.fit(test.state.model, progress=False)
    for name in ("gamma", "lambda0", "lambda1"):
        assert errors_apart(ours.sample.posterior[name], batch.sample.posterior[name]) < MOST_ERRORS
    error = np.hypot(ours.log_evidence_se, batch.log_evidence_se)
    assert abs(ours.log_evidence - batch.log_evidence) < MOST_ERRORS * error < 0.5


def test_a_row_changes_no_forecast_before_it_is_available(test, recent, rows):
    changed = rows.assign(value=rows["value"] + 1.5 * (rows["date"] >= "1989-10"))
    ours, theirs = (
        each.forecasts["mean"].to_series().droplevel([1, 2]) for each in (test, backtest(recent, changed))
    )
    assert ours[:"1989-10"].equals(theirs[:"1989-10"])
    assert (ours["1989-11":] != theirs["1989-11":]).all()


def test_an_update_with_new_surveys_equals_an_unbroken_run(test, recent, rows, tmp_path):
    earlier = dtsm.JSZ(
        dtsm.read_yields(recent, end="1989-10"), 2, surveys=rows[rows["available"] <= "1989-10-31"]
    )
    dtsm.sequential(earlier, "1989-01", 1000, progress=False).save(tmp_path / "state.nc")
    state = dtsm.load(tmp_path / "state.nc")
    pd.testing.assert_frame_equal(state.update(recent, False, surveys=rows).history, test.state.history)

    late = rows[rows["date"] == "1989-07-31"].assign(date=pd.Timestamp("1989-06-30"))
    used = state.update(dtsm.read_yields(recent, end="1989-11"), False, surveys=late).model.surveys
    assert (used.loc[used["date"] == "1989-06-30", "available"] == "1989-11-01").sum() == 2
    with pytest.warns(UserWarning, match="Pass surveys again"):
        state.update(dtsm.read_yields(recent, end="1989-10"), False, surveys=late)
    with pytest.raises(dtsm.InputError, match="revise a row for 1983-01-31"):
        state.update(recent, surveys=rows.assign(value=rows["value"] + 0.1))
