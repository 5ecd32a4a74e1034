"""Reading futures and surprises."""

import io

import numpy as np
import pandas as pd
import pytest

import dtsm_jax as dtsm


def read(text, **options):
    return dtsm.read_futures(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("Date,ED1,ED2\n2020-01-02,98.5,98.25\n2020-01-03,NA,NA\n2020-01-06,,98\n", "eurodollar"),
        ("Prices\nDate;SFR1 Comdty;SFR2 Comdty\n02.01.2020;98,5;98,25\n06.01.2020;#N/A;98\n", "sofr"),
        (
            ",ED1,,ED2,\nDate,PX_OPEN,PX_LAST,PX_OPEN,PX_LAST\n2020-01-02,97,98.5,97,98.25\n2020-01-06,97,,"
            "97,98\n",
            "eurodollar",
        ),
        (
            "In basis points\nDate,SR31,SR32\n2020-01-02,150,175\n2020-01-04,150,175\n2020-01-06,,200\n",
            "sofr",
        ),
        ("Date,SRAcm1,SRAcm2\n2020-01-02,98.5,98.25\n2020-01-06,,98\n", "sofr"),
        ("Date,EDcm1,EDcm2\n2020-01-02,98.5,98.25\n2020-01-06,,98\n", "eurodollar"),
        ("date,contract,rate\n2020-01-02,1,1.5\n2020-01-02,2,1.75\n2020-01-06,2,2\n", "eurodollar"),
    ],
)
def test_reading(text, kind):
    panel = read(text, dayfirst=True)
    np.testing.assert_array_equal(panel.to_frame(), [[1.5, 1.75], [np.nan, 2]])
    assert (panel.kind, panel.contracts) == (kind, [1, 2])
    assert dtsm.read_futures(panel.to_frame(), 2).kind == kind


def test_basis_points_at_the_level_of_prices_and_what_is_left_out():
    panel = read(
        "Rates in bp\nDate,ED1,ED2,FF1\n2020-01-02,70,halt,1\n2020-01-03,75,,1\n2020-02-03,80,,1\n2020-02-04,"
        "80,,1\n",
        contracts="ED1",
    )
    assert panel.to_frame()[1].tolist() == [0.7, 0.75, 0.8, 0.8]
    assert "FF1" in panel.notes[0]
    assert "gap of over a week before 2020-02-03" in panel.notes[1]


def test_surprises_in_a_long_table_or_with_times():
    long = dtsm.read_series(
        io.StringIO("date,release,surprise\n2020-01-10,jobs,2\n2020-01-10,prices,-1\n2020-02-07,jobs,3\n")
    )
    assert long.fillna(0).to_dict("list") == {"jobs": [2, 3], "prices": [-1, 0]}
    timed = dtsm.read_series(io.StringIO("Date,jobs\n2020-01-10 08:30:00,145\n2020-02-07 08:30:00,225\n"))
    assert timed["jobs"].tolist() == [145, 225]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "Date,ED1\n2020-01-02,98.5\n2020-01-03,0\n2020-01-06,98.4\n2020-01-07,98.4\n2020-01-08,98.5\n",
            "Contract 1 jumps .* 2020-01-03",
        ),
        ("Date,ED1\n2020-01-02,98.5\n2020-01-03,halt\n", "ED1 has text for 2020-01-03"),
        ("Date,ED1,SFR2\n2020-01-02,98,98\n2020-01-03,98,98\n", "mixes Eurodollar and SOFR"),
        ("Date,ED1\n2020-01-02,2.5\n2020-01-03,0\n2020-01-06,2.4\n", "not zero"),
        ("Date,ED1,ED2,ED3\n2020-01-02,2,2,0.02\n2020-01-03,2,2,0.02\n", "Contract 3 never exceeds"),
        ("Date,ED1\n2020-01-02,9799\n2020-01-03,9800\n", "typically at a rate of 98%"),
        ("Date,3,6,12\n2020-01-02,2,2,2\n2020-01-03,2,2,2\n", "look like maturities"),
        ("Date,ED1\n2020-01-02,2\n2020-01-02,3\n", "contract 1 value for 2020-01-02 is given twice"),
        ("Date,ED1\n2020-01-31,98\n2020-02-28,98\n", "no daily futures"),
        ("Date,ED1,ED2\n2020-01-04,98,98\n2020-01-05,98,98\n", "no daily futures"),
        ("Date,10y\n2020-01-02,2\n", "no column of futures"),
    ],
)
def test_bad_strips(text, message):
    with pytest.raises(dtsm.InputError, match=message):
        read(text)


def listed_strip(n_serial, days_early, seed):
    """Return three years of the nearest eight contracts, priced off a steep curve that moves."""
    rng, dates = np.random.default_rng(seed), pd.bdate_range("2015-01-01", "2017-12-31")
    expiries = pd.date_range("2015", "2021", freq="WOM-3WED") - pd.Timedelta(days=days_early)
    rows = []
    for date, level in zip(dates, 3 + 0.04 * rng.standard_normal(len(dates)).cumsum(), strict=True):
        live = expiries[expiries > date]
        listed = live[live.month % 3 == 0].union(live[live.month % 3 != 0][:n_serial])[:8]
        rows.append(level + 3 * (1 - np.exp(-(listed - date).days.to_numpy() / 1000)))
    rates = np.array(rows) + 0.01 * rng.standard_normal((len(dates), 8))
    return pd.DataFrame(rates, dates, range(1, 9)).add_prefix("ED")


@pytest.mark.parametrize(("n_serial", "days_early"), [(4, 1), (2, 0)])
def test_serial_months_are_refused_and_quarterly_rolls_are_not(n_serial, days_early):
    with pytest.raises(dtsm.InputError, match="counts serial months"):
        dtsm.read_futures(listed_strip(n_serial, days_early, 0))
    assert dtsm.read_futures(listed_strip(0, days_early, 0)).contracts == list(range(1, 9))


def test_labels_that_may_count_serial_months_get_a_note():
    for label, has_note in (("SRAc", True), ("SRAcm", False), ("SFR", False)):
        panel = read(f"Date,{label}1,{label}2\n2020-01-02,98.5,98.25\n2020-01-03,98.4,98\n")
        assert any("serial months" in note for note in panel.notes) == has_note


def test_a_strip_from_svensson_parameters_averages_the_forward_curve():
    strip = dtsm.forward_strip(
        io.StringIO("date,b0,b1,b2,tau1\n2020-01-02,5,-2,0,2\n2020-01-03,5,-2,0,2\n"), n_contracts=4
    )
    years = (np.arange(1, 5)[:, None] - 0.5 + (np.arange(10_000) + 0.5) / 10_000) / 4
    np.testing.assert_allclose(strip.to_frame().iloc[0], (5 - 2 * np.exp(-years / 2)).mean(axis=1))
