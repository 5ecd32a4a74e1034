"""Which numbers in a file are yields, at which maturities and of what kind, and what stays in doubt."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import dtsm_jax as dtsm
from dtsm_jax.cli import main
from dtsm_jax.cli.jobs import build, read_jobs
from tests.data.test_read_forms import assert_same, made_up, workbook
from tests.data.test_read_meaning import notes, read
from tests.data.test_read_publishers import download, raw
from tests.support import shared_path


def with_header(*labels, **options):
    frame = pd.concat([made_up()] * 2, axis=1).iloc[:, : len(labels)].set_axis(labels, axis=1)
    return read(frame.to_csv(), **options)


@pytest.mark.parametrize(
    ("label", "months"),
    {
        "GOV.CAN.2YR.YLD": 24, "gov.10.Y": 120, "B.U2.5Y": 60, "S.1311.10Y": 120, "YLD.0.5Y": 6,
        "zc.2.5y": 30,
        "X3.Mo": 3, "y2.5y": 30, ".5y": 6, "0_25Y": 3, "2,5 Jahre": 30, "F17 - 2 yrs": 24,
        "91-day": 3, "364D": 12, "180 days": 6, "3月": 3, "6个月": 6, "3ヶ月": 3, "6개월": 6, "10년": 120,
        "\uff11\uff10年": 120, "THREEFY0250.B": 30, "10-year, 5-day week": 120, "GDBR10 Index": 120,
    }.items(),
)  # fmt: skip
def test_labels_that_name_a_maturity(label, months):
    assert with_header(label).maturities == [months]


@pytest.mark.parametrize(
    "label",
    [
        *(
            "1_3Y",
            "1-3 years",
            "3 to 5 year",
            "AVG.5YTO10Y",
            "GOV.OVER.10Y",
            "10Y+",
            ">10y",
            "1~3년",
            "7y and over",
        ),
        *("5y5y", "10y term premium", "TP_10y", "10y risk-neutral", "5y forward", "5y swap", "5y TIPS", "0d"),
        *("DTB3", "DFII10", "THREEFYTP1000.B", "ACMRNY05", "13 weeks bank discount", "회사채(3년)"),
    ],
)
def test_columns_that_are_no_nominal_yield_are_left_out_by_name(label):
    panel = with_header("1y", label, "2y")
    assert panel.maturities == [12, 24]
    assert repr(label) in notes(panel)


def test_the_header_of_a_column_that_is_left_out_says_nothing_of_the_others():
    assert read("date,zero 5y,par 5y\n2020-01,4,5\n").to_frame().to_numpy().tolist() == [[4]]


def test_a_long_table_is_read_by_the_name_of_its_values():
    text = "date,tenor,par,forward rate,zero,discount factor\n2020-01,1y,4,6,3,0.96\n"
    for name, expected in {
        "zero": 3,
        "par": 200 * np.log(1.02),
        "discount factor": -100 * np.log(0.96),
    }.items():
        assert read(text, columns=name).to_frame()[12].item() == pytest.approx(expected)
    for options, message in (({}, "holds forward rates"), ({"columns": "spot"}, "named 'spot'")):
        with pytest.raises(dtsm.InputError, match=message):
            read(text, **options)


@pytest.mark.parametrize(
    "title", ["Yield curve: forward rates", "Term premia from a yield curve", "Bond spreads"]
)
def test_a_title_that_names_another_quantity(title):
    with pytest.raises(dtsm.InputError, match="not yields"):
        read(f"{title}\ndate,5y\n2020-01,2\n")


def test_dates_in_a_far_column_and_units_under_a_long_tables_header():
    frame = pd.DataFrame({f"{years}y": [4.0, 4.1, 4.2] for years in range(1, 21)})
    assert read(frame.assign(date=made_up().index[:3]).to_csv(index=False)).to_frame().shape == (3, 20)
    assert read("date,tenor,bonds,yield\n-,-,-,%\n2020-01,1y,17,4\n").to_frame()[12].item() == 4


def test_a_groups_name_covers_its_columns():
    text = ",Yields,,Forward rates,\ndate,1y,5y,1y,5y\n2020-01,4,5,6,7\n"
    assert read(text).to_frame().to_numpy().tolist() == [[4, 5]]


@pytest.mark.parametrize(
    ("labels", "months", "is_doubt"),
    [
        ((30, 90, 180, 365), [1, 3, 6, 12], False),
        ((30, 365, "1,095", "1.825"), [1, 12, 36, 60], False),
        ((28, 91, 182, 364), [1, 3, 6, 12], False),
        ((1, 30, 720, 1800, 3600), [1, 24, 60, 120], False),
        ((30, 90, 180, 360), [1, 3, 6, 12], True),
        ((60, 120, 240, 360), [60, 120, 240, 360], True),
        ((3, 30, 90, 180), [3, 30, 90, 180], False),
    ],
)
def test_bare_days(labels, months, is_doubt):
    panel = with_header(*labels, kind="zero")
    assert (panel.maturities, bool(panel.doubts)) == (months, is_doubt)
    assert ("as days" in notes(panel)) == (months != list(labels))


def test_days_that_need_a_word():
    assert with_header(30, 60, 120, maturity_unit="days").maturities == [1, 2, 4]
    with pytest.raises(dtsm.InputError, match="trading days"):
        with_header(21, 63, 252, 504)


def test_discount_factors():
    zero = made_up()
    prices = np.exp(-zero * zero.columns / 1200).add_suffix("m")
    assert_same(read("Discount factors\n" + prices.to_csv()), zero)
    assert_same(dtsm.read_yields(prices.add_prefix("DF_")), zero)
    assert_same(dtsm.read_yields(pd.concat([prices.add_prefix("DF_"), zero.add_suffix("m")], axis=1)), zero)
    for face in (1, 100):
        assert_same(dtsm.read_yields(face * prices, kind="discount"), zero)
        with pytest.raises(dtsm.InputError, match="look like discount factors"):
            dtsm.read_yields(face * prices)
    with pytest.raises(dtsm.InputError, match="look like discount factors"):
        dtsm.read_yields(prices.iloc[:, [1, -1]])
    assert "rounding" in dtsm.read_yields(prices.round(3), kind="discount").doubts[0]
    with pytest.raises(dtsm.InputError, match="cannot be a discount factor"):
        dtsm.read_yields(zero, kind="discount")


def test_sheets_of_other_quantities_are_passed_over():
    def sheet(value, *title):
        return [[*title], ["date", "1y"], ["2020-01", value]]

    content = workbook(
        Forwards=sheet(6),
        a=sheet(0.96, "Discount factors"),
        b=sheet(4, "Zero-coupon yields"),
        c=sheet(7, "Zero-coupon forward rates"),
        d=sheet(1, "Real yields"),
        e=sheet(2, "Term premia"),
        codes=[["Series", "Id"], ["1 year", "DGS1"], ["20 May 2025", "XY"]],
    )
    assert dtsm.read_yields(io.BytesIO(content)).to_frame().to_numpy().tolist() == [[4]]


@pytest.mark.parametrize(
    "head", ["date,DFII5", "date,TIPSY05", "date,5y real", "Index-linked gilts\ndate,5y"]
)
def test_a_real_curve_is_a_doubt(head):
    assert "real yields" in read(f"{head}\n2020-01,2\n").doubts[0]


@pytest.mark.parametrize(
    ("rows", "n_missing"),
    [
        (["0,3.1,5", "0,3.2,5", "3.0,3.1,5"], 2),
        (["3,4,0", "3,4,0", "3,4,0"], 3),
        (["0.04,2,4", "0,0,0", "0.03,2,4"], 3),
        (["0.8,1,3", "0.7,0,3", "0.1,0.4,3"], 1),
        (["0.02,0.9,3", "0,0.8,3", "0.01,0.8,3"], 0),
        (["1.4,1.3,1.5", "0,0.1,0.7", "0,0,0.7"], 0),
        (["-0.2,-0.1,0.9", "-0.1,0,0.9", "-0.1,0.1,1"], 0),
    ],
)
def test_a_zero_is_missing_only_where_it_cannot_be_a_yield(rows, n_missing):
    text = "date,3m,2y,10y\n" + "".join(f"2020-0{month},{row}\n" for month, row in enumerate(rows, 1))
    panel = read(text, units="percent")
    assert panel.to_frame().count().sum() == 9 - n_missing
    assert (f"Took {n_missing} zeros" in " ".join(panel.doubts)) == bool(n_missing)


def test_the_user_says_what_is_missing():
    text = "date,3m,10y\n2020-01,0.00,0.9\n2020-02,Closed,99\n2020-03,0,0\n2020-04,0.1,0.9\n"
    assert read(text, missing=[0, 99, "closed"], units="percent").to_frame().count().tolist() == [1, 2]
    assert read(text, missing="closed,99", units="percent").to_frame().count().tolist() == [3, 3]
    with pytest.raises(dtsm.InputError, match="missing='Closed'"):
        read(text)


def test_the_user_says_which_columns(tmp_path, capsys):
    names = ["Short, bid", "b", "2y forward", "d", "e"]
    made_up().set_axis(names, axis=1).to_csv(tmp_path / "y.csv")
    chosen = dict(zip(names, made_up().columns, strict=True))
    assert_same(dtsm.read_yields(tmp_path / "y.csv", columns=chosen), made_up())
    long = made_up().set_axis(names, axis=1).stack().rename_axis(["date", "series"]).rename("v").reset_index()
    assert_same(dtsm.read_yields(long, columns=chosen), made_up())
    assert (
        main(["data", str(tmp_path / "y.csv"), "--columns", "short, bid=3m,e=10y", "--missing", "-1,0"]) == 0
    )
    assert capsys.readouterr().out.startswith("date,3m,120m\n")
    (tmp_path / "jobs.toml").write_text(
        'source = "y.csv"\nmissing = [0]\ncolumns = {"Short, bid" = 3, b = "1y", d = 60, e = "10y"}'
    )
    assert build(read_jobs(tmp_path / "jobs.toml")[0][0], tmp_path).maturities == [3, 12, 60, 120]
    for columns, message in (
        ({"b": 1, "z": 2}, "no column 'z'"),
        (["b"], "columns must"),
        ("b=", "columns must"),
    ):
        with pytest.raises(dtsm.InputError, match=message):
            dtsm.read_yields(tmp_path / "y.csv", columns=columns)


def test_the_user_says_which_column_has_the_values(tmp_path):
    text = "date,tenor,bid yield,ask yield\n2020-01,1y,4.1,4\n2020-01,5y,5.1,5\n"
    with pytest.raises(dtsm.InputError, match="columns='bid yield'"):
        read(text)
    assert read(text, columns="Ask yield").to_frame().to_numpy().tolist() == [[4, 5]]
    (tmp_path / "5y.csv").write_text("date,bid,ask\n2020-01,5.1,5\n")
    assert dtsm.read_yields(tmp_path, columns="ask").to_frame()[60].item() == 5


def test_an_assumption_is_a_doubt_when_it_matters():
    frame = made_up(level=8)
    shift = (dtsm.read_yields(frame).to_frame() - dtsm.read_yields(frame, kind="par").to_frame()).abs()
    (doubt,) = dtsm.read_yields(frame).doubts
    assert "kind='par'" in doubt
    assert float(doubt.split("about ")[1].split()[0]) == pytest.approx(100 * shift.max(axis=None), abs=2)
    assert dtsm.read_yields([frame[[months]].add_suffix("m") for months in frame]).doubts == (doubt,)
    assert "annual" in read("Zero-coupon yields\n" + frame.to_csv()).doubts[0]
    assert not dtsm.read_yields(frame, kind="zero").doubts
    assert not dtsm.read_yields(dtsm.read_yields(frame).to_frame()).doubts
    assert not dtsm.read_yields(frame / 8, units="percent").doubts
    assert "not confirmed" in with_header("USGG2YR Index").doubts[0]
    assert "not confirmed" in with_header("3 Mo", "1 Yr", "2 Yr").doubts[0]


def test_units_that_the_numbers_contradict():
    for frame, units, other in ((made_up(), "decimal", "percent"), (100 * made_up(), "percent", "bp")):
        with pytest.raises(dtsm.InputError, match=f"units='{other}'"):
            dtsm.read_yields(frame, units=units)
    for frame, units in ((made_up() / 100, "percent"), (made_up(), "bp"), (made_up() / 6, "decimal")):
        assert "check units" in dtsm.read_yields(frame, units=units).doubts[0]


@pytest.mark.parametrize(
    ("written", "date"),
    {
        "S64.1.6": "1989-01-06", "H1.1.9": "1989-01-09", "令和元年5月7日": "2019-05-07",
        "R6.7.31": "2024-07-31", "2021년 4월 30일": "2021-04-30", "2021. 4. 30.": "2021-04-30",
        "\uff12\uff10\uff12\uff11/4/30": "2021-04-30",
    }.items(),
)  # fmt: skip
def test_east_asian_dates(written, date):
    assert read(f"date,1y\n{written},\uff14\uff0e5\n", frequency="daily").to_frame().loc[date, 12] == 4.5


@pytest.mark.parametrize(
    "published", ["2021-06-01,2021-06-01,2021-06-01", "2021-06-01,2021-06-02,2021-05-03"]
)
def test_a_row_of_publication_dates_does_not_turn_a_table(published):
    text = f"Title,1y,2y,5y\nPublication date,{published}\nId,A,B,C\n2021-03-31,3,4,5\n2021-04-30,3,4,5\n"
    assert read(text).to_frame().to_numpy().tolist() == [[3, 4, 5]] * 2


def test_a_refusal_names_the_true_cause():
    stata, name = io.BytesIO(), "A yield whose name is a good deal longer than thirty characters"
    made_up().add_prefix("y").to_stata(stata)
    for content, message in (
        (stata.getvalue(), "is a Stata file"),
        (b'Date,"1 Mo","2 Mo"', "a header but no rows"),
        (b"%PDF-1.7 \xe2\xe3\0", "is a PDF"),
        (b'{"observations": []}', "is JSON"),
        (workbook(a=[["Read me"]], b=[["x"]], c=[["y"]], d=[["date", name], ["2020-01", 4]]), f"'d'.*{name}"),
    ):
        with pytest.raises(dtsm.InputError, match=message):
            dtsm.read_yields(io.BytesIO(content))


def test_real_zeros_in_the_treasurys_feed_are_those_of_h15():
    found, h15 = (
        download(name, start="1990", end="2021", frequency="daily").to_frame()
        for name in ("us_treasury_xml_fields.csv", "FRB_H15.csv")
    )
    found, h15 = found.align(h15, join="inner")
    assert set(found.index[(found == 0).any(axis=1)].year) >= {2008, 2011, 2015, 2020}
    assert ((found == 0) == (h15 == 0)).all(axis=None)


def test_real_discount_factors_give_the_published_yields():
    published, converted = (
        download("rba_f17hist_cut.xlsx", "2y,5y,10y", sheet=sheet).to_frame()
        for sheet in (None, "Discount factors")
    )
    np.testing.assert_allclose(converted, published, atol=0.01)


def test_real_japanese_files_agree_and_reprice_their_bonds():
    months, name = np.arange(12, 121, 6), "japan_mof_jgbcme_all_cut.csv"
    zero = download(name, months, "2002", "2019").to_frame()
    np.testing.assert_allclose(
        download("japan_mof_jgbcm_era_dates_cut.csv", months, "2002", "2019").to_frame(), zero
    )
    par = raw(name, skiprows=1, na_values="-").loc["2007/7/31", "10Y"]
    prices = np.exp(-np.r_[zero.loc["2007-07-31", 12], zero.loc["2007-07-31"]] * np.r_[6, months] / 1200)
    assert par / 2 * prices.sum() + 100 * prices[-1] == pytest.approx(100)


def test_the_reference_inputs():
    for name, case in json.loads(shared_path("inputs", "expected.json").read_text()).items():
        path = shared_path("inputs", name)
        if "refusal_mentions" in case:
            with pytest.raises(dtsm.InputError, match="(?i)" + "|".join(case["refusal_mentions"])):
                dtsm.read_yields(path, **case["options"])
            continue
        panel = dtsm.read_yields(path, **case["options"])
        assert panel.maturities == case["maturities"], name
        found = panel.to_frame().loc[case["month"], [int(each) for each in case["yields"]]].iloc[0]
        expected = np.array(list(case["yields"].values()), float)
        np.testing.assert_allclose(found, expected, 0, case["tolerance"], err_msg=name)
        assert any(word in notes(panel).lower() for word in case.get("note_mentions", [""])), name
        if "default_model_dates_at_least" in case:
            assert len(dtsm.JSZ(panel).panel) >= case["default_model_dates_at_least"], name
