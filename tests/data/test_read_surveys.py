"""Survey rows from tidy tables and from the Philadelphia Fed's workbooks."""

import io
import math

import pandas as pd
import pytest

import dtsm_jax as dtsm
from tests.support import shared_path

VIEW = {"date": "2025-10-31", "maturity": 3, "first": 0, "last": 119, "value": 3.25}


def test_a_spreadsheet_reads_as_the_row_that_it_states_and_reading_again_changes_nothing():
    text = "My view\n\nDate;Maturity;First;Last;Value (%);SD;Available\n10/2025;3m;0;119;3,25%;;\n;;;;;;\n"
    rows = dtsm.read_surveys(io.StringIO(text))
    pd.testing.assert_frame_equal(rows[list(VIEW)], dtsm.read_surveys(VIEW))
    pd.testing.assert_frame_equal(dtsm.read_surveys(rows), rows)
    assert rows.iloc[0, :5].tolist() == [pd.Timestamp("2025-10-31"), 3, 0, 119, 3.25]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (VIEW | {"value": 325}, "basis points"),
        (VIEW | {"first": 120}, "wrong order"),
        (VIEW | {"first": -1}, "not negative"),
        (VIEW | {"last": 1.5}, "whole number"),
        (VIEW | {"sd": 0}, "positive"),
        (VIEW | {"std": 1}, "Name it 'sd'"),
        (VIEW | {"available": "2025-09-30"}, "before"),
        ({key: VIEW[key] for key in list(VIEW)[1:]}, "lack the column 'date'"),
        ([VIEW, VIEW], "duplicate"),
    ],
)
def test_bad_rows_are_refused(source, message):
    with pytest.raises(dtsm.InputError, match=message):
        dtsm.read_surveys(source)


def test_discount_rates_are_converted_and_dated():
    row = dtsm.read_surveys(pd.DataFrame({"YEAR": [2020], "QUARTER": [1], "BILL10": [5.0]})).iloc[0]
    assert math.exp(-row["value"] / 100 * 91 / 365) == pytest.approx(1 - 0.05 * 91 / 360, abs=1e-12)
    assert (row["date"], row["available"]) == (pd.Timestamp("2020-01-31"), pd.Timestamp("2020-02-29"))


def test_the_real_workbooks_give_the_reference_rows_though_they_overlap():
    rows = dtsm.read_surveys(shared_path("data", "downloads", "spf")).drop(columns="available")
    expected = pd.read_csv(shared_path("data", "spf_bill_rows.csv"), parse_dates=["date"])
    expected = expected.sort_values(["date", "first"], ignore_index=True)
    pd.testing.assert_frame_equal(rows, expected, check_dtype=False, atol=6e-5, rtol=0)
