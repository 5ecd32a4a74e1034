"""A known curve, written in each publisher's layout and convention, reads back the same."""

import io
import struct

import numpy as np
import pandas as pd
import pytest

import dtsm_jax as dtsm
from tests.data.test_read_forms import workbook

YEARS = np.arange(1, 6)
DATES = pd.date_range("2018-06-30", periods=18, freq="ME")


def curve(seed, per_year):
    """Return random zero-coupon yields at 1 to 5 years, and their par yields.

    The par curve is flat up to a year and then straight in the root of maturity, so the quotes fix it.
    """
    random = np.random.default_rng(seed)
    level = random.uniform(2, 9) + random.normal(0, 0.15, (len(DATES), 1)).cumsum(axis=0)
    times = np.arange(1, 5 * per_year + 1) / per_year
    par = level + random.uniform(-0.5, 1, (len(DATES), 1)) * (np.sqrt(np.maximum(times, 1)) - 1)
    flows = np.tril(np.ones(len(times))) * par[:, :, None] / (100 * per_year) + np.eye(len(times))
    zero = -100 * np.log(np.linalg.solve(flows, np.ones((*par.shape, 1)))[..., 0]) / times
    return zero[:, per_year - 1 :: per_year], par[:, per_year - 1 :: per_year]


def wide(label, title="", date=lambda day: f"{day:%Y-%m-%d}", encoding="utf-8"):
    def write(values, folder):
        frame = pd.DataFrame(values, DATES.map(date), [label(years) for years in YEARS])
        (folder / "a.csv").write_bytes((title + frame.to_csv()).encode(encoding))

    return write


def long(header, cells):
    def write(values, folder):
        rows = [
            cells(f"{DATES[row]:%Y/%m/%d}", column + 1, value)
            for (row, column), value in np.ndenumerate(values)
        ]
        (folder / "a.xlsx").write_bytes(workbook(Data=[header, *rows]))

    return write


def file_each(name):
    def write(values, folder):
        for years, column in zip(YEARS, values.T, strict=True):
            frame = pd.DataFrame({"Price": column, "Open": column + 1, "Change %": "1.5%"}, DATES)
            frame[::-1].to_csv(folder / name.format(years), date_format="%m/%d/%Y")

    return write


def era(day):
    name, start = ("H", 1988) if day < pd.Timestamp("2019-05") else ("R", 2018)
    return f"{name}{day.year - start}.{day.month}.{day.day}"


def old_workbook(values, folder):
    """Write the records of a BIFF8 workbook in the smallest compound file that holds them."""

    def record(kind, body=b""):
        return struct.pack("<HH", kind, len(body)) + body

    def begin(part):
        return record(0x809, struct.pack("<HH12x", 0x600, part))

    def cell(row, column, value):
        if isinstance(value, str):
            return record(0x204, struct.pack("<HHHHB", row, column, 0, len(value), 0) + value.encode())
        return record(0x203, struct.pack("<HHHd", row, column, 0, value))

    def entry(name, kind, child, start, size):
        title = name.encode("utf-16-le")
        return struct.pack("<64sHBBiii36xiQ", title, len(title) + 2, kind, 1, -1, -1, child, start, size)

    rows = [["Date", *(f"{years}y" for years in YEARS)]]
    rows += [[f"{day:%Y-%m-%d}", *row] for day, row in zip(DATES, values, strict=True)]
    book = begin(5) + record(0x85, struct.pack("<IHBB", 40, 0, 4, 0) + b"Data") + record(0xA) + begin(0x10)
    book += b"".join(cell(i, j, value) for i, row in enumerate(rows) for j, value in enumerate(row)) + record(
        0xA
    )
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack(
        "<16x5H6x9i109i", 0x3E, 3, 0xFFFE, 9, 6, 0, 1, 1, 0, 4096, -2, 0, -2, 0, 0, *[-1] * 108
    )
    chain = struct.pack("<128i", -3, -2, *range(3, 10), -2, *[-1] * 118)
    entries = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    (folder / "a.xls").write_bytes(header + chain + entries.ljust(512, b"\0") + book.ljust(4096, b"\0"))


LAYOUTS = {
    "ACM": ("zero", wide("ACMY{:02}".format)),
    "TIPS": ("zero", wide("TIPSY{:02}".format)),
    "Kim-Wright": ("zero", wide("THREEFY{:02}00.B".format)),
    "RBA": ("zero", wide("FZCY{}00D".format)),
    "days": ("zero", wide(lambda years: 365 * years)),
    "xls": ("zero", old_workbook),
    "GBK": ("zero", wide("{}年".format, "即期收益率\n", encoding="gbk")),
    "Big5": ("zero", wide(lambda years: f"{12 * years}個月", encoding="cp950")),
    "Cyrillic": ("zero", wide("{} лет".format, encoding="cp1251")),
    "CRSP": (
        "zero",
        long(["kytreasnox", "mcaldt", "tmnomprc", "tmytm"], lambda d, n, y: [2000046 + n, d, 90, y]),
    ),
    "file each": ("zero", file_each("zero_{}y.csv")),
    "RBA discount": ("discount", wide("FZCD{}00D".format, "Per cent per annum\n")),
    "Canada": ("semiannual", wide("BD.CDN.{}YR.DQ.YLD".format)),
    "Treasury XML": ("semiannual", wide("BC_{}YEAR".format)),
    "Japan": ("semiannual", wide("{}年".format, "国債金利情報\n", era, "cp932")),
    "Korea": ("semiannual", wide("국고채({}년)".format, encoding="cp949")),
    "RBA bonds": ("semiannual", wide("FCMYGBAG{}D".format)),
    "New Zealand": ("semiannual", wide("INM.MG1{:02}.N".format)),
    "tickers": ("semiannual", wide("USGG{}YR Index".format)),
    "vendor's files": ("annual", file_each("France {}-Year Bond Yield Historical Data.csv")),
    "ECB par": ("annual", wide("YC.B.U2.EUR.4F.G_N_A.SV_C_YM.PY_{}Y".format)),
    "ChinaBond": ("annual", long(["日期", "标准期限(年)", "收益率(%)"], lambda d, n, y: [d, n, str(y)])),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_curve_reads_back(layout, seed, tmp_path):
    quote, write = LAYOUTS[layout]
    zero, par = curve([seed, list(LAYOUTS).index(layout)], 1 if quote == "annual" else 2)
    write({"zero": zero, "discount": np.exp(-zero * YEARS / 100)}.get(quote, par), tmp_path)
    found = dtsm.read_yields(tmp_path).to_frame()
    assert (list(found.index), list(found.columns)) == (list(DATES), list(12 * YEARS))
    np.testing.assert_allclose(found, zero, atol=1e-9)


def test_a_damaged_old_workbook(tmp_path):
    old_workbook(curve(0, 1)[0], tmp_path)
    with pytest.raises(dtsm.InputError, match="damaged"):
        dtsm.read_yields(io.BytesIO((tmp_path / "a.xls").read_bytes()[:700]))
