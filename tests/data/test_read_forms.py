"""A panel written in any mix of forms reads back unchanged."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dtsm_jax as dtsm

MONTHS = [3, 12, 24, 60, 120]


def made_up(seed=0, n_dates=30, level=4.0):
    rng = np.random.default_rng(seed)
    values = (
        level
        + np.log(MONTHS) / 5
        + rng.normal(0, 0.2, (n_dates, 1)).cumsum(0)
        + rng.normal(0, 0.03, (n_dates, 5))
    )
    dates = pd.date_range("1998-11-30", periods=n_dates, freq="ME", unit="us")
    return pd.DataFrame(values.round(3), dates, MONTHS)


def assert_same(panel, frame):
    found = panel.to_frame()
    assert list(found.index) == list(frame.index)
    assert list(found.columns) == list(frame.columns)
    np.testing.assert_allclose(found, frame, atol=1e-9)


DATES = [
    *[
        lambda date, form=form: date.strftime(form)
        for form in (
            *("%Y-%m-%d", "%d-%b-%Y", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%Y%m", "%YM%m", "%Y-%m"),
            *("%d-%b-%y", "%b-%Y", "%m/%d/%y", "%Y-%m-%dT00:00:00", "%Y.%m", "%m/%Y"),
        )
    ],
    lambda date: f"{date.year}/{date.month}/{date.day}",
    lambda date: str((date - pd.Timestamp("1899-12-30")).days),
]
SPACED_DATES = [lambda date: date.strftime("%B %d, %Y"), lambda date: date.strftime("%d %b %Y 17:00")]
MATURITIES = [
    str,
    lambda months: f"{months / 12:g}",
    lambda months: f"{months}M",
    lambda months: f"Y{months}M",
    lambda months: f"{months // 12}Y" if months >= 12 else f"{months}m",
    lambda months: f"{months // 12} years" if months >= 12 else f"{months} Mo",
    lambda months: f"ZC{round(months / 0.12):03}YR",
]


@st.composite
def tables(draw, is_spaced=False, decimal="."):
    """Return a panel with one gap, and rows of cells that spell it."""
    frame = made_up(draw(st.integers(0, 5)), level=draw(st.sampled_from([4.0, -0.8])))
    frame.iloc[7, 2] = np.nan
    date = draw(st.sampled_from(DATES + SPACED_DATES * (not is_spaced)))
    maturity = draw(st.sampled_from(MATURITIES))
    missing = draw(st.sampled_from(["NA", "ND", ".", "-", "#N/A"] + [""] * (not is_spaced)))
    scale, sign = draw(st.sampled_from([(1, ""), (1, "%"), (0.01, "")]))

    def number(value):
        return missing if np.isnan(value) else f"{value * scale:.6f}{sign}".replace(".", decimal)

    shuffled = frame.iloc[draw(st.permutations(range(len(frame)))), draw(st.permutations(range(5)))]
    rows = [["Date", *map(maturity, shuffled.columns)]]
    rows += [[date(day), *map(number, values)] for day, values in shuffled.iterrows()]
    layout = draw(st.sampled_from(["wide", "long", "across"]))
    if layout == "long":
        cells = [[row[0], *pair] for row in rows[1:] for pair in zip(rows[0][1:], row[1:], strict=True)]
        rows = [["Date", "Maturity", "Yield"], *cells]
    elif layout == "across":
        rows = [list(column) for column in zip(*rows, strict=True)]
    case = draw(st.sampled_from([str, str.upper, str.lower]))
    return frame, [[case(cell) for cell in row] for row in rows]


@st.composite
def decorated(draw, rows):
    rows = list(rows)
    for _ in range(draw(st.integers(0, 2))):
        rows.insert(draw(st.integers(0, len(rows))), [])
    above = draw(
        st.sampled_from([[], [["Zinsen für Bücher"], []], [["Yields"], ["Updated", "2024-05-06"], []]])
    )
    below = draw(st.sampled_from([[], [[], ["Source: made up, for a test"]], [["* = provisional"]]]))
    return [*above, *rows, *below]


@st.composite
def text_files(draw):
    separator = draw(st.sampled_from([",", ";", "\t", "|", "  "]))
    frame, rows = draw(tables(separator == "  ", draw(st.sampled_from(".,"))))
    pad, is_quoted = draw(st.sampled_from(["", " "])), draw(st.booleans())

    def cell(text):
        return f'"{text}"' if separator in text or (is_quoted and separator != "  ") else f"{pad}{text}{pad}"

    ending = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    text = ending.join(separator.join(map(cell, row)) for row in draw(decorated(rows)))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
    return frame, (text + ending * draw(st.integers(0, 2))).encode(encoding)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def typed(cell):
    try:
        return float(cell)
    except ValueError:
        return cell


@settings(max_examples=200)
@given(text_files())
def test_text_in_any_form(case):
    frame, content = case
    assert_same(dtsm.read_yields(io.BytesIO(content)), frame)


@settings(max_examples=40)
@given(tables(), st.data())
def test_workbooks_in_any_form(case, data):
    frame, rows = case
    rows = data.draw(decorated([[typed(cell) for cell in row] for row in rows]))
    assert_same(dtsm.read_yields(io.BytesIO(workbook(about=[["Read me"]], yields=rows))), frame)


@settings(max_examples=40)
@given(tables())
def test_frames_of_text_in_any_form(case):
    frame, rows = case
    assert_same(dtsm.read_yields(pd.DataFrame(rows[1:], columns=rows[0])), frame)


FRAMES = {
    "wide": lambda frame: frame,
    "date column": lambda frame: frame.reset_index(),
    "periods": lambda frame: frame.to_period("M"),
    "time zone": lambda frame: frame.tz_localize("Asia/Tokyo"),
    "float32": lambda frame: frame.astype("float32"),
    "nullable": lambda frame: frame.astype("Float64"),
    "across": lambda frame: frame.T,
    "long": lambda frame: frame.rename_axis(columns="tenor").stack().rename("value").reset_index(),
    "stacked": lambda frame: frame.rename_axis(columns="maturity").stack().to_frame("yield"),
    "two levels": lambda frame: pd.concat({"yield": frame}, axis=1),
    "year and month": lambda frame: frame.assign(Year=frame.index.year, Month=frame.index.month)[
        ["Year", "Month", *MONTHS]
    ].reset_index(drop=True),
    "basis points": lambda frame: 100 * frame,
}


@pytest.mark.parametrize("form", FRAMES)
def test_frames(form):
    assert_same(dtsm.read_yields(FRAMES[form](made_up())), made_up())


@pytest.mark.parametrize("name", ["yields.parquet", "yields.xlsx", "yields.csv.gz", "yields.zip"])
def test_what_pandas_saves(name, tmp_path):
    frame = made_up().add_suffix("m")
    if name.endswith("zip"):
        frame.to_csv(tmp_path / name, compression={"method": "zip", "archive_name": "yields.csv"})
    else:
        {"parquet": frame.to_parquet, "xlsx": frame.to_excel, "gz": frame.to_csv}[name.split(".")[-1]](
            tmp_path / name
        )
    assert_same(dtsm.read_yields(tmp_path / name), made_up())


@pytest.mark.parametrize(
    "form", ["{year}Q{quarter}", "{year}-Q{quarter}", "Q{quarter} {year}", "{quarter}q{year}"]
)
def test_quarters(form):
    frame = made_up().iloc[1::3]
    panel = dtsm.read_yields(frame.rename(lambda date: form.format(year=date.year, quarter=date.quarter)))
    assert panel.frequency == "quarterly"
    assert_same(panel, frame)


@pytest.mark.parametrize("form", ["01/%m/%Y", "%m/01/%Y"])
def test_first_days_of_many_months_are_not_ambiguous(form):
    assert_same(dtsm.read_yields(made_up().rename(lambda date: date.strftime(form))), made_up())


def test_row_names_without_a_header_cell():
    assert_same(dtsm.read_yields(io.StringIO(made_up().to_csv(sep=" ", index_label=False))), made_up())


def test_a_long_file_with_spaces_is_split_between_lines(monkeypatch):
    monkeypatch.setattr("dtsm_jax.data.tables.text._PIECE", 200)
    assert_same(dtsm.read_yields(io.StringIO(made_up().to_string())), made_up())


def test_yields_with_four_decimals_are_not_dates():
    frame = pd.DataFrame(np.full((2, 5), 4.1995), made_up().index[:2], MONTHS)
    assert_same(dtsm.read_yields(frame), frame)


def parquet_bytes():
    return made_up().add_suffix("m").to_parquet()


def workbook_bytes():
    return workbook(yields=[["date", *MONTHS], *made_up().reset_index().to_numpy().tolist()])


@pytest.mark.parametrize(
    "make",
    [
        lambda: made_up().to_csv().encode(),
        lambda: made_up().to_csv(sep=";").encode("utf-16"),
        parquet_bytes,
        workbook_bytes,
    ],
)
def test_corrupted_bytes_give_a_panel_or_an_input_error(make):
    rng, clean, n_refused = np.random.default_rng(0), make(), 0
    for _ in range(150):
        content = bytearray(clean)
        for place in rng.integers(0, len(clean), rng.integers(1, 6)):
            filler = (
                rng.bytes(3) if rng.random() < 0.5 else bytes(rng.choice(list(b'\n",;9-. e'), 3).tolist())
            )
            content[place : place + rng.integers(0, 20)] = filler[: rng.integers(0, 4)]
        try:
            panel = dtsm.read_yields(io.BytesIO(content[: rng.integers(len(clean) * 4)]))
        except dtsm.InputError:
            n_refused += 1
        else:
            assert not np.isinf(panel.to_frame()).any(axis=None)
    assert n_refused > 50
