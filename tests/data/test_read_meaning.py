"""Units, conventions, periods, and faults in the data."""

import gzip
import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dtsm_jax as dtsm
from dtsm_jax.cli import main
from dtsm_jax.data.tables import limits
from tests.data.test_read_forms import assert_same, made_up, workbook


def read(text, **options):
    return dtsm.read_yields(io.StringIO(text), **options)


def notes(panel):
    return " ".join(panel.notes)


def daily(end="2021-03-31"):
    dates = pd.bdate_range("2021-01-01", end)
    return pd.DataFrame({"1y": 1 + dates.day_of_year / 100, "5y": 2.0}, dates)


def test_day_or_month_first():
    text = "date,1y\n01/02/2020,1.5\n03/02/2020,1.6\n04/02/2020,1.7\n"
    with pytest.raises(dtsm.InputError, match=r"'01/02/2020' could have the day or the month.*dayfirst"):
        read(text)
    assert read(text, dayfirst=True).to_frame()[12].tolist() == [1.7]
    assert read(text, dayfirst=False).dates.month.tolist() == [1, 3, 4]


def test_years_or_months():
    frame = made_up().set_axis([1, 2, 3, 5, 10], axis=1)
    with pytest.raises(dtsm.InputError, match=r"years or months.*maturity_unit"):
        dtsm.read_yields(frame)
    assert dtsm.read_yields(frame, maturity_unit="years").maturities == [12, 24, 36, 60, 120]
    assert read("Maturity in years\n" + frame.to_csv()).maturities == [12, 24, 36, 60, 120]
    panel = dtsm.read_yields(frame, maturity_unit="months")
    assert dtsm.read_yields(panel.to_frame()).maturities == [1, 2, 3, 5, 10]


def test_percent_or_decimals_near_zero():
    frame = made_up() / 15
    with pytest.raises(dtsm.InputError, match=r"percent or in decimals.*units="):
        dtsm.read_yields(frame)
    assert_same(dtsm.read_yields(frame, units="decimal"), 100 * frame)
    assert_same(read("In percent\n" + frame.to_csv()), frame)
    lively = (made_up() - 4) / 4
    assert_same(dtsm.read_yields(lively), lively)


def test_a_header_that_the_numbers_contradict():
    with pytest.raises(dtsm.InputError, match="points to percent, but the numbers look like decimals"):
        read("Yields (%)\n" + (made_up() / 100).to_csv())


@pytest.mark.parametrize(("compounding", "per_year"), [("annual", 1), ("semiannual", 2)])
def test_compounding_keeps_bond_prices(compounding, per_year):
    frame = made_up()
    for panel in (
        dtsm.read_yields(frame, compounding=compounding),
        read(f"{compounding} compounding\n{frame.to_csv()}"),
    ):
        np.testing.assert_allclose(np.exp(panel.to_frame() / 100), (1 + frame / 100 / per_year) ** per_year)
        assert f"Converted {compounding}" in notes(panel)


@pytest.mark.parametrize(("compounding", "step"), [("annual", 12), ("semiannual", 6)])
def test_bootstrap_recovers_the_curve_that_priced_the_par_bonds(compounding, step):
    months = np.arange(step, 121, step)
    zero = np.array([[-0.5], [0.5], [9.0]]) + 2 * np.tanh(months / 50)
    prices = np.exp(-zero * months / 1200)
    par = pd.DataFrame(
        1200 / step * (1 - prices) / prices.cumsum(axis=1), ["2020-01", "2020-02", "2020-03"], months
    )
    panel = dtsm.read_yields(par, kind="par", compounding=compounding, units="percent")
    np.testing.assert_allclose(panel.to_frame(), zero, atol=1e-9)


def test_bills_are_simple_interest_and_missing_quotes_stay_missing():
    panel = read(
        "date,3m,1y,2y,5y\n2020-01,4,4,4,4\n2020-02,4,4,,4\n", kind="par", maturities=[3, 24, 27, 48]
    )
    flat = 200 * np.log(1.02)
    np.testing.assert_allclose(
        panel.to_frame(), [[400 * np.log(1.01), flat, flat, flat], [400 * np.log(1.01), np.nan, flat, flat]]
    )
    assert "Interpolated 27m, 4y" in notes(panel)


def test_svensson_yields_are_averages_of_the_forward_curve():
    years = (np.arange(100_000) + 0.5) / 100_000 * 7.25
    three = 5 - 2 * np.exp(-years / 1.5) + years / 1.5 * np.exp(-years / 1.5)
    four = three + 3 * years / 9 * np.exp(-years / 9)
    text = (
        "Date,BETA0,BETA1,BETA2,BETA3,TAU1,TAU2\n2020-01-31,5,-2,1,0,1.5,-999.99\n2020-02-28,5,-2,1,3,1.5,9\n"
    )
    np.testing.assert_allclose(read(text, maturities=[87]).to_frame()[87], [three.mean(), four.mean()])


def test_period_ends_and_averages():
    frame = daily()
    assert dtsm.read_yields(frame).to_frame()[12].tolist() == pytest.approx([1.29, 1.57, 1.90])
    assert dtsm.read_yields(frame, aggregate="mean").to_frame()[12].iloc[1] == pytest.approx(
        frame.loc["2021-02", "1y"].mean()
    )
    assert dtsm.read_yields(frame, frequency="quarterly").to_frame()[12].tolist() == pytest.approx([1.90])
    assert len(dtsm.read_yields(frame, frequency="daily", start="2021-02", end="2021-02-05")) == 5
    weekly = dtsm.read_yields(frame.iloc[::5])
    assert weekly.to_frame()[12].tolist() == pytest.approx([1.29, 1.57, 1.85])
    assert not weekly.is_unfinished
    with pytest.raises(dtsm.InputError, match="cannot be made daily"):
        dtsm.read_yields(made_up(), frequency="daily")


def test_an_incomplete_last_period_is_flagged():
    assert not dtsm.read_yields(daily("2021-02-26")).is_unfinished  # The month ends on a Sunday.
    assert not dtsm.read_yields(daily("2021-03-10"), end="2021-02").is_unfinished
    for panel in (dtsm.read_yields(daily("2021-03-10")), dtsm.read_yields(daily(), end="2021-03-10")):
        assert panel.is_unfinished
        assert "last month is incomplete: the data end on 2021-03-10" in notes(panel)
    assert dtsm.read_yields(made_up(n_dates=4), frequency="quarterly").is_unfinished


def test_a_value_from_an_earlier_day_is_noted_and_a_stale_one_is_not_used():
    frame = daily()
    frame.loc["2021-01-29", "1y"] = frame.loc["2021-02-10":"2021-02-28", "1y"] = np.nan
    panel = dtsm.read_yields(frame)
    np.testing.assert_allclose(panel.to_frame()[12], [1.28, np.nan, 1.90])
    assert "up to a week earlier" in notes(panel)


def test_incomplete_ends_are_trimmed_for_a_model_with_a_notice():
    frame = made_up()
    frame.iloc[:3, -1] = np.nan
    model = dtsm.JSZ(dtsm.read_yields(frame))
    assert len(model.panel) == 27
    assert "Left out 1998-11 to 1999-01, for lack of 10y" in notes(model.panel)


@pytest.mark.parametrize(
    ("damage", "note", "error"),
    [
        (lambda frame: frame.drop(frame.index[5]), "no row for 1999-04", "no row for 1999-04"),
        (
            lambda frame: frame.mask(frame == frame.iloc[5, 2]),
            "2y yield for 1999-04",
            "2y yield is missing for 1999-04",
        ),
    ],
)
def test_gaps_are_noted_and_a_model_that_needs_every_row_refuses_them(damage, note, error):
    panel = dtsm.read_yields(damage(made_up()))
    assert note in notes(panel)
    with pytest.raises(dtsm.InputError, match=error):
        dtsm.JSZ(panel)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2020-03-31,4.2,oops", r"'5y' has the text 'oops' for 2020-03-31"),
        ("2020-03-31,4.2,inf", r"'5y' has the text 'inf'"),
        ("2020-03-31,4.2,520", r"5y yield is 520% on 2020-03-31"),
        ("2020-03-31,0.042,5.2", r"1y yield is 0.042% on 2020-03-31"),
        ("2020-03-31,4.2,5.2\n2020-03-31,4.2,5.3", r"5y value for 2020-03-31 is given twice, as 5.2 and 5.3"),
        ("2020-03-31,4,2,5,2", r"row for 2020-03-31 has a number under no header"),
        ("2020-03-32,4.2,5.2", r"impossible date '2020-03-32'"),
        ("March,4.2,5.2", r"Row 4 .* 'March' is not a date"),
        ("date,5y,1y", r"second, different header"),
    ],
)
def test_faults_are_named_with_their_date_and_column(row, message):
    with pytest.raises(dtsm.InputError, match=message):
        read(
            f"date,1y,5y\n2020-01-31,4.0,5.0\n2020-02-29,4.1,5.1\n{row}\n2020-04-30,4.3,5.3\n2020-05-31,4.4,"
            "5.4\n"
        )


def test_faults_outside_the_choice_do_no_harm():
    text = "date,1y,5y,CPI\n2020-01,4.0,oops,2\n2020-02,4.1,5.1,2\n2020-02,4.1,5.1,2\n"
    assert read(text, start="2020-02").to_frame().to_numpy().tolist() == [[4.1, 5.1]]
    assert "Merged 2 repeated" in notes(read(text, start="2020-02"))
    assert "name no nominal yield: 'CPI'" in notes(read(text, maturities="1y"))


def test_a_wild_value_between_period_ends_is_noted_unless_it_would_count():
    frame = daily()
    frame.loc["2021-02-10", "5y"] = 200
    assert "5y yield is 200% on 2021-02-10" in notes(dtsm.read_yields(frame))
    with pytest.raises(dtsm.InputError, match="5y yield is 200% on 2021-02-10"):
        dtsm.read_yields(frame, aggregate="mean")


@pytest.mark.parametrize("row", [0, 11, -1])
@pytest.mark.parametrize("scale", [1, 0.01, 100, 0.002])
def test_a_value_100_times_its_neighbours_in_any_units_and_at_any_date(scale, row):
    frame = made_up() * scale
    frame.iloc[row, 2] *= 100
    with pytest.raises(dtsm.InputError, match=f"2y yield is .* on {frame.index[row]:%Y-%m-%d}"):
        dtsm.read_yields(frame, units="percent" if scale == 0.002 else None)


def test_a_decimal_among_low_yields_is_noted():
    frame = made_up() / 4
    frame.iloc[5, 2] = 0.011
    assert "2y yield is 0.011% on 1999-04-30" in notes(dtsm.read_yields(frame))


@pytest.mark.parametrize("values", [[0.041, 0.043, 0.042, 0.044], [4, 9, 3, 7, 12, 5, 8, 2]])
def test_a_calm_spell_or_basis_points_at_the_zero_bound_are_in_doubt(values):
    with pytest.raises(dtsm.InputError, match="units="):
        dtsm.read_yields(pd.DataFrame({"3m": values}, made_up().index[: len(values)]))


def test_a_last_line_that_is_cut_short():
    text = made_up().to_csv(float_format="%.3f")
    assert "cut short" not in notes(read(text[:-1]))
    for n_lost in range(2, 41):
        panel = read(text[:-n_lost])
        assert "cut short" in notes(panel)
        if n_lost > 6:
            assert_same(panel, made_up()[:-1])


def test_real_yields_and_inflation_are_not_taken_for_nominal_yields():
    assert read("date,1y,5y real\n2020-01,4,2\n").maturities == [12]
    with pytest.raises(dtsm.InputError, match="titled as inflation"):
        read("Implied inflation spot curve\ndate,5y\n2020-01,2\n")


def test_one_column_in_other_units():
    with pytest.raises(dtsm.InputError, match=r"3m yield only.*same units"):
        dtsm.read_yields(made_up() * [0.01, 1, 1, 1, 1])


def test_a_blank_cell_between_spaces():
    with pytest.raises(dtsm.InputError, match="write NA there"):
        read("date 1y 5y\n20200131 4.0 5.0\n20200228     5.1\n20200331 4.2 5.2\n")


def test_files_join_by_date_and_by_maturity(tmp_path):
    frame = made_up().add_suffix("m")
    frame.iloc[:20, :2].to_csv(tmp_path / "early.csv")
    (frame.iloc[15:, :2] / 100).to_csv(tmp_path / "late.tsv", sep="\t")
    frame.iloc[:, 2:].to_parquet(tmp_path / "long.parquet")
    (tmp_path / "readme.txt").write_text("Three files.")
    panel = dtsm.read_yields(tmp_path)
    assert_same(panel, made_up())
    assert "no table of yields in readme.txt" in notes(panel)

    (frame + 1).to_csv(tmp_path / "other.csv")
    with pytest.raises(dtsm.InputError, match=r"in early\.csv and .* in other\.csv"):
        dtsm.read_yields([tmp_path / "early.csv", tmp_path / "other.csv"])


def test_sheets_that_differ_need_a_choice():
    content = workbook(nominal=[["date", "1y"], ["2020-01", 4]], real=[["date", "1y"], ["2020-01", 2]])
    with pytest.raises(dtsm.InputError, match="sheet="):
        dtsm.read_yields(io.BytesIO(content))
    assert dtsm.read_yields(io.BytesIO(content), sheet="real").to_frame().iloc[0, 0] == 2


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("absent.csv", {}, "Cannot open"),
        (3, {}, "must be a path"),
        (b"", {}, "is empty"),
        (b"date,1y\n", {}, "a header but no rows"),
        (b"when,1y\nsoon,4.25\n", {}, "no column or row of dates"),
        (b"<!DOCTYPE html><p>Busy", {}, "web page"),
        (b"2020-01,4,5\n2020-02,4,5\n", {}, "no header"),
        (b"date,a,b\n2020-01,4,5\n", {}, "no column of yields"),
        (b"date,1y\n2020-01,4\n", {"start": "2021"}, "run from 2020-01"),
        (b"date,1y\n2020-01,4\n", {"start": "soon"}, "start must be a date"),
        (b"date,1y\n2020-01,4\n", {"maturities": [1]}, "in months"),
        (b"date,1y\n2020-01,4\n", {"units": "pct"}, "units must be one of"),
    ],
)
def test_bad_sources_and_options(source, options, message):
    with pytest.raises(dtsm.InputError, match=message):
        dtsm.read_yields(io.BytesIO(source) if isinstance(source, bytes) else source, **options)


def test_limits(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.most("bytes") + 1)
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "date", 1
    book.save(tmp_path / "sparse.xlsx")
    (tmp_path / "long.csv").write_bytes(b"1,2\n" * 2_000_001)
    (tmp_path / "wide.csv").write_bytes(b"1," * 20_001)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", b" " * 2_000_000)
    (tmp_path / "packed.gz").write_bytes(gzip.compress(b" " * 2_000_000))
    monkeypatch.setitem(limits._MOST, "unpacked bytes", 1_000_000)
    for name, what in {
        "huge.csv": "bytes",
        "sparse.xlsx": "cells in a sheet",
        "long.csv": "rows",
        "wide.csv": "columns",
        "packed.xlsx": "unpacked bytes",
        "packed.gz": "unpacked bytes",
    }.items():
        with pytest.raises(dtsm.InputError, match=rf"limit of [\d,]+ {what}\."):
            dtsm.read_yields(tmp_path / name)


def test_the_data_command_prints_a_panel_that_reads_back_and_imports_no_jax(tmp_path):
    (made_up() / 100).to_csv(tmp_path / "yields.csv")
    command = [sys.executable, "-X", "importtime", "-m", "dtsm_jax", "data", str(tmp_path / "yields.csv")]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert_same(read(done.stdout), made_up())
    assert "are in decimals" in done.stderr
    assert " jax\n" not in done.stderr


def test_the_data_command_takes_the_readers_arguments(tmp_path, capsys):
    (tmp_path / "y.csv").write_text("date,1,2\n01/02/2020,0.1,0.2\n03/02/2020,0.3,0.4\n")
    flags = "--dayfirst --units percent --maturity-unit years --aggregate mean --maturities 2y"
    assert main(["data", str(tmp_path / "y.csv"), *flags.split()]) == 0
    assert capsys.readouterr().out == "date,24m\n2020-02-29,0.3\n"
