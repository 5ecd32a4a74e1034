"""Each publisher's layout: small files with made-up numbers, and then the real downloads."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest

import dtsm_jax as dtsm
from tests.data.test_read_forms import workbook
from tests.support import shared_path

PAR, ANNUAL = 200 * np.log(1.02), 100 * np.log(1.04)
"""A flat 4% curve, as continuously compounded yields."""
BBSIS = "BBSIS.D.I.ZST.ZI.EUR.S1311.B.A604.R02XX.R.A.A._Z._Z.A"
DAY = datetime.date(2021, 3, 31)

LAYOUTS = {
    "GSW": (
        '"Note: made up, for a test."\n\nSeries,Compounding Convention,Mnemonic(s)\nPar yield,'
        "Coupon-Equivalent,SVENPYXX\n\n"
        "Date,BETA0,BETA1,BETA2,BETA3,SVEN1F01,SVENF02,SVENPY02,SVENY01,SVENY02,TAU1,TAU2\n"
        "2021-03-30,NA,NA,NA,NA,NA,NA,NA,NA,NA,NA,NA\n2021-03-31,4,0,0,0,7,8,9,4,4,1,-999.99\n",
        4,
    ),
    "Diebold-Li": ("Date  1  24  60\n20210226  3 3 3 \n20210331  3.5  4  5 \n", 4),
    "FRED, old": ("DATE,DGS2\n2021-03-30,.\n2021-03-31,4.00\n", PAR),
    "FRED, new": ("observation_date,DGS6MO,DGS2,DFII2,T10Y2Y\n2021-03-30,,,,\n2021-03-31,4,4,1,1\n", PAR),
    "H.15": (
        '"Series Description","At 6-month, made up","At 2-year, made up"\r\n"Unit:","Percent:_Per_Year",'
        '"Percent:_Per_Year"\r\n"Multiplier:","1","1"\r\n"Time Period","RIFLGFCM06_N.B",'
        '"RIFLGFCY02_N.B"\r\n2021-03-30,ND,ND\r\n2021-03-31,4,4\r\n',
        PAR,
    ),
    "Treasury": (
        'Date,"1 Mo","1.5 Month","6 Mo","1 Yr","2 Yr","3 Yr","5 Yr","7 Yr","10 Yr"\n'
        "03/31/2021,4,4,4,4,4,4,4,4,4\n03/30/2021,3,,3,3,3,3,3,3,3\n",
        PAR,
    ),
    "ECB": (
        '"DATE","TIME PERIOD","Spot rate, 2-year maturity (YC.B.U2.EUR.4F.G_N_A.SV_C_YM.SR_2Y)"\n'
        '"2021-03-30","30 Mar 2021","3"\n"2021-03-31","31 Mar 2021","4"\n',
        4,
    ),
    "ECB, long": (
        "KEY,FREQ,DATA_TYPE_FM,TIME_PERIOD,OBS_VALUE,DECIMALS\nYC.B.SV_C_YM.SR_2Y,B,SR_2Y,2021-03-31,4,6\n"
        "YC.B.SV_C_YM.IF_2Y,B,IF_2Y,2021-03-31,9,6\nYC.B.SV_C_YM.SR_1Y6M,B,SR_1Y6M,2021-03-31,3,6\n",
        4,
    ),
    "Bundesbank": (
        f'\ufeff"";{BBSIS};{BBSIS}_FLAGS\n"";Made up / 2,0 Jahre;\nDecimals;2;\nunit;Prozent;\n'
        "last update;2021-04-01 12:00:00;\n2021-03-30;.;Kein Wert\n2021-03-31;4,00;\n",
        ANNUAL,
    ),
    "Bank of Canada": (
        "Date, ZC025YR, ZC200YR,\n2021-03-29, 0.03, 0.0401,\n2021-03-30, 0.03, 0.0402,\n2021-03-31, 0.0301, "
        "0.04,\n",
        4,
    ),
    "Japan": ("Interest Rate,,(Unit : %)\nDate,1Y,2Y\n2021/3/30,-,3\n2021/3/31,4,4\n", PAR),
    "Liu-Wu": (
        workbook(Sheet1=[["Made up"], [], [None, "  1 m", " 24 m"], [202102, 3, 3], [202103, 3.5, 4]]),
        4,
    ),
    "Bank of England": (
        workbook(
            info=[["Made up"]],
            fwd=[[None, "UK instantaneous nominal forward curve"], ["years:", 1, 2], [], [DAY, 8, 9]],
            short=[
                [None, "UK nominal spot curve, short end"],
                ["months:", 1, 24],
                ["years:", 0.08333333, 1.9999999],
                [DAY, None, 4],
            ],
            spot=[[None, "UK nominal spot curve"], ["Maturity"], ["years:", 1, 2], [], [DAY, 3, 4]],
        ),
        4,
    ),
}


@pytest.mark.parametrize("publisher", LAYOUTS)
def test_layout(publisher):
    content, expected = LAYOUTS[publisher]
    frame = dtsm.read_yields(io.BytesIO(content.encode() if isinstance(content, str) else content)).to_frame()
    assert frame.loc["2021-03-31", 24] == pytest.approx(expected)


def download(name, *arguments, **options):
    return dtsm.read_yields(shared_path("data", "downloads", name), *arguments, **options)


def raw(name, **options):
    """Return a download as pandas reads it, once it is told the layout."""
    path = shared_path("data", "downloads", name)
    return (pd.read_excel if name.endswith("xlsx") else pd.read_csv)(path, index_col=0, **options)


def test_real_zero_coupon_files():
    found = download("LW_monthly.xlsx").to_frame()
    np.testing.assert_array_equal(found, raw("LW_monthly.xlsx", skiprows=8, engine="calamine"))
    assert (found.index[0], found.columns[-1]) == (pd.Timestamp("1961-06-30"), 360)

    np.testing.assert_array_equal(download("FBFitted.txt").to_frame(), raw("FBFitted.txt", sep=r"\s+"))

    name = "GLC Nominal month end data_1970 to 2015.xlsx"
    spot = raw(name, sheet_name="4. spot curve", skiprows=3, engine="calamine").iloc[1:]
    np.testing.assert_allclose(download(name).to_frame()[[24, 120]], spot[[2, 10]], atol=1e-5)

    gsw = raw("feds200628_excerpt.csv", skiprows=9)
    found = download("feds200628_excerpt.csv", ["18m", "7y", "102m"], frequency="daily").to_frame()
    np.testing.assert_array_equal(found[84], gsw["SVENY07"].dropna())
    assert found[18].between(*np.sort(gsw[["SVENY01", "SVENY02"]].dropna()).T).all()
    assert found[102].isna().tolist() == [True, True, True, False]
    assert len(download("feds200628_excerpt.csv").maturities) == 30


@pytest.mark.parametrize(
    ("folder", "maturities", "options", "convert"),
    [
        ("ecb", [3, 12, 60, 120, 360], {"usecols": [0, 2]}, lambda value: value),
        (
            "bundesbank",
            [12, 24, 120],
            {"skiprows": 8, "na_values": "."},
            lambda value: 100 * np.log1p(value / 100),
        ),
    ],
)
def test_real_files_of_one_maturity_each(folder, maturities, options, convert):
    found = download(folder).to_frame()
    assert list(found.columns) == maturities
    for path, months in zip(
        sorted(shared_path("data", "downloads", folder).iterdir()), maturities, strict=True
    ):
        expected = convert(raw(f"{folder}/{path.name}", **options).loc["2019-10-31"].iloc[0])
        assert found.loc["2019-10-31", months] == pytest.approx(expected)
        assert dtsm.read_yields(path).maturities == [months]


@pytest.mark.parametrize(
    ("name", "column", "options", "day"),
    [
        ("FRB_H15.csv", "RIFLGFCY05_N.B", {"skiprows": 5, "na_values": "ND"}, "2019-10-31"),
        ("daily-treasury-rates.csv", "5 Yr", {}, "2025-03-31"),
        ("fred/DGS5.csv", "DGS5", {}, "2019-10-31"),
    ],
)
def test_real_par_yields_reprice_their_bonds(name, column, options, day):
    par = raw(name, parse_dates=True, **options).loc[day, column]
    months = np.arange(6, 61, 6)
    prices = np.exp(-download(name.split("/")[0], months).to_frame().loc[day] * months / 1200)
    assert par / 2 * prices.sum() + 100 * prices.iloc[-1] == pytest.approx(100)


def test_real_fred_files_read_alone_and_across_vintages():
    for folder in ("fred", "fred_2021"):
        for path in shared_path("data", "downloads", folder).iterdir():
            found = dtsm.read_yields(path).to_frame().loc["2019-10-31"].item()
            par = raw(f"{folder}/{path.name}", na_values=".").loc["2019-10-31"].item()
            assert found == pytest.approx(200 * np.log1p(par / 200), abs=0.004)
    assert download("fred_2021").is_unfinished


def test_par_yields_at_the_treasurys_tenors_bootstrap_back_to_their_curve():
    months = np.r_[1, 3, 6:361:6]
    zero = dtsm.read_yields(shared_path("data", "gsw_svensson_daily.xlsx"), months).to_frame()
    prices = np.exp(-zero * months / 1200)
    par = 200 * (1 - prices) / prices.loc[:, 6:].cumsum(axis=1)
    par[[1, 3]] = (1 / prices[[1, 3]] - 1) * [1200, 400]
    years = list(range(12, 121, 12))
    found = dtsm.read_yields(par[[1, 3, 6, 12, 24, 36, 60, 84, 120, 240, 360]], years, kind="par").to_frame()
    assert (100 * ((found - zero[years]) ** 2).mean() ** 0.5).max() < 2
    assert (100 * ((par[years] - zero[years]) ** 2).mean() ** 0.5).min() > 4


def test_real_svensson_parameters_give_the_published_yields():
    published = dtsm.read_yields(shared_path("data", "gsw_daily.csv"), range(12, 121, 12), "1990", "2005")
    computed = dtsm.read_yields(shared_path("data", "gsw_svensson_daily.xlsx"), None, "1990", "2005")
    assert (computed.to_frame() - published.to_frame()).abs().median(axis=None) < 0.001


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "maturities"),
    [
        ("LW_monthly.xlsx", None),
        ("GLC Nominal month end data_1970 to 2015.xlsx", [24, 36, 48, 60, 72, 84, 120]),
        ("FBFitted.txt", None),
        ("FRB_H15.csv", [3, 6, 12, 24, 60, 84, 120]),
        ("fred", None),
        ("ecb", None),
    ],
)
def test_real_sets_fit(name, maturities):
    fit = dtsm.fit(dtsm.JSZ(download(name, maturities)), progress=False)
    assert fit.converged
    assert (fit.fitted_yields(120)["mean"] - fit.model.panel.to_frame()[120]).std() < 0.25
