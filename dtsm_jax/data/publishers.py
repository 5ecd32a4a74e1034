"""How each publisher names its series, and what they mean. To add a publisher, add an entry."""

import dataclasses
import re
from collections.abc import Sequence


@dataclasses.dataclass(frozen=True)
class Publisher:
    """One family of series, known by `code`, `title` or `labels`. The first entry that fits is taken.

    Attributes:
        kind: "zero", "par" or "discount", or None for series that give no yield.
        compounding: For par yields, the frequency of the coupons.
        units: None where files with these marks come in several units.
        code: Is found in a column's lower-case header. It has the groups `months`, `years`, `tenths` or
            `hundredths` (of a year), or `number`, or `parameter`.
        numbered: The months that each `number` stands for.
        title: Is found in the file's name or the text around the table, in lower case.
        labels: Matches the header of every column of yields, as it is written.
        fewest_labels: With fewer columns than this, `labels` only suggest the publisher.
        source: The evidence for the convention. Without any, the reading is reported as a doubt.
        holds: What a series with no `kind` is, for the note that leaves it out.
        is_real: Whether the bonds are indexed to inflation.
        remark: A doubt that users should know of.
    """

    name: str
    kind: str | None = None
    compounding: str = "continuous"
    units: str | None = "percent"
    code: str = ""
    numbered: tuple[tuple[str, int], ...] = ()
    title: str = ""
    labels: str = ""
    fewest_labels: int = 0
    source: str = ""
    holds: str = ""
    is_real: bool = False
    remark: str = ""


_AVERAGES = (
    "These are monthly averages, which move more smoothly than the month-end yields that models assume."
)
_TENOR = r"(?:(?P<months>\d+)mo?|(?P<years>\d+))"
_TICKER_TENOR = r"(?:(?P<months>\d\d?)m|(?P<years>\d\d?)(?:yr?)?)"
_H15_TENOR = r"(?:m(?P<months>\d\d)|y(?P<years>\d\d))"
_XML_TENOR = r"(?:(?P<months>\d+(?:_5)?) ?month|(?P<years>\d+) ?year)"
_ECB_TENOR = r"(?:(?P<years>\d+)y)?(?:(?P<months>\d+)m)?\)?$"
_BBSIS = r"^bbsis\.\w\.i\."
_PAYING_ANNUALLY = (
    "germany|france|spain|netherlands|belgium|austria|finland|ireland|portugal|greece|switzerland|sweden|"
    "norway|denmark|poland"
)
_GSW, _TIPS = "the Federal Reserve's GSW curve", "the Federal Reserve's TIPS curve"
_CMT, _TREASURY, _RBA = "FRED's constant maturities", "the US Treasury", "the Reserve Bank of Australia"
_PREAMBLE, _FAQ = "The file's preamble", "The Treasury's interest-rate FAQ"
_SV_C_YM, _F17 = "The ECB's description of SV_C_YM", "The notes to table F17"
_SECOND_HAND = "The Bundesbank's site, and others' accounts of its compounding"

# fmt: off
PUBLISHERS = (
    Publisher(_GSW, "zero", units=None, code=r"^sveny(?P<years>\d\d)$", source=_PREAMBLE),
    Publisher(_GSW, "par", "semiannual", None, code=r"^svenpy(?P<years>\d\d)$", source=_PREAMBLE),
    Publisher(_TIPS, "zero", code=r"^tipsy(?P<years>\d\d)$", is_real=True, source=_PREAMBLE),
    Publisher(_TIPS, "par", "semiannual", code=r"^tipspy(?P<years>\d\d)$", is_real=True, source=_PREAMBLE),
    Publisher("the Federal Reserve", code=r"^(?:(?:sven|tips)\d?f\d+|threeff\d[\w.]*)$",
              holds="forward rates"),
    Publisher("the Federal Reserve", code=r"^(?:bkeven\w+|t\d+yi\w+)$", holds="inflation compensation"),
    Publisher("the Kim-Wright curve", "zero", code=r"^threefy(?P<hundredths>\d{4})\.b$"),
    Publisher("FRED's fitted curve", "zero", code=r"^threefy(?P<years>\d\d?)$"),
    Publisher("the New York Fed's ACM curve", "zero", code=r"^acmy(?P<years>\d\d)$",
              source="Adrian, Crump and Moench (2013)"),
    Publisher("the Federal Reserve", code=r"^(?:threef[fy]tp|acmtp)\d[\w.]*$", holds="term premia"),
    Publisher("the New York Fed", code=r"^acmrny\d+$", holds="risk-neutral yields"),

    Publisher(_CMT, "par", "semiannual", code=rf"^(?:dgs|wgs){_TENOR}(?:yr)?$", source=_FAQ),
    Publisher(_CMT, "par", "semiannual", code=rf"^gs{_TENOR}$", remark=_AVERAGES, source=_FAQ),
    Publisher(_CMT, "par", "semiannual", code=r"^[dw]fii(?P<years>\d+)$", is_real=True, source=_FAQ),
    Publisher(_CMT, "par", "semiannual", code=r"^fii(?P<years>\d+)$", is_real=True, remark=_AVERAGES,
              source=_FAQ),
    Publisher("FRED", code=r"^[dw]?tb\d\w*$", holds="bills' rates on a discount basis"),
    Publisher("FRED", code=r"^t\d+y(?:\d+[ym]|ff)m?$", holds="spreads"),
    Publisher("H.15", "par", "semiannual", code=rf"riflgfc{_H15_TENOR}_n\.m$", remark=_AVERAGES, source=_FAQ),
    Publisher("H.15", "par", "semiannual", code=rf"riflgfc{_H15_TENOR}_n\.\w+$", source=_FAQ),
    Publisher("H.15", "par", "semiannual", code=rf"riflgfc{_H15_TENOR}_xii_n\.\w+$", is_real=True,
              source=_FAQ),
    Publisher("H.15", code=r"\brif[ls]\w+\.\w+$", holds="other interest rates"),
    Publisher(_TREASURY, "par", "semiannual",
              code=rf"^(?:\w:)?bc[ _]{_XML_TENOR}$", source=_FAQ),
    Publisher(_TREASURY, code=r"^(?:\w:)?bc[ _]30 ?year ?display$", holds="a copy for display"),
    Publisher(_TREASURY, "par", "semiannual", code=r"^(?:\w:)?tc_(?P<years>\d+)year$", is_real=True,
              source=_FAQ),
    Publisher("CRSP's Fama-Bliss bonds", "zero", units=None,
              code=r"^(?P<number>20000(?:4[7-9]|5[01]))(?:\.0)?$",
              numbered=tuple((str(2000046 + years), 12 * years) for years in range(1, 6)),
              source="CRSP's guide to its Treasury database"),

    Publisher("the ECB", "zero", code=rf"\bsr_{_ECB_TENOR}", source=_SV_C_YM),
    Publisher("the ECB", "zero", code=r"sv_c_ym\.(?P<parameter>beta\d|tau\d)\)?$", source=_SV_C_YM),
    Publisher("the ECB", "par", "annual", code=rf"\bpy_{_ECB_TENOR}"),
    Publisher("the ECB", code=r"\b(?:if|srs)_\d\w+\)?$", holds="forward rates or spreads"),
    Publisher("the Bundesbank", code=r"^bbsis\..*_flags$"),
    Publisher("the Bundesbank", "zero", "annual", code=rf"{_BBSIS}zst\.zi\..*\.r(?P<years>\d\d)xx\.",
              source=_SECOND_HAND),
    Publisher("the Bundesbank", "zero", "annual", code=rf"{_BBSIS}zst\.zi\..*\.r(?P<tenths>\d{{3}})x\.",
              source=_SECOND_HAND),
    Publisher("the Bundesbank", "zero", "annual", code=rf"{_BBSIS}zst\.(?P<parameter>[bt]\d)\.",
              source=_SECOND_HAND),
    Publisher("the Bundesbank", "par", "annual", code=rf"{_BBSIS}zar\..*\.r(?P<years>\d\d)xx\.",
              source="The series' titles"),

    Publisher("the Bank of Canada", "zero", units="decimal", code=r"^zc(?P<hundredths>\d{3,4})yr$",
              source="The Bank's notes on its yield curves"),
    Publisher("the Bank of Canada's benchmarks", "par", "semiannual", code=r"^bd\.cdn\.(?P<years>\d+)yr\.",
              source="The Bank's notes on its bond yields"),
    Publisher("the Bank of Canada", code=r"^cdn\.avg\.", holds="averages over a range of maturities"),
    Publisher("the Bank of Canada", code=r"^bd\.cdn\.(?:long|rrb)\.", holds="bonds of no fixed maturity"),

    Publisher(_RBA, "zero", code=r"^fzcy(?P<hundredths>\d+)d$", source=_F17),
    Publisher(_RBA, "discount", code=r"^fzcd(?P<hundredths>\d+)d$", source=_F17),
    Publisher(_RBA, code=r"^fzcf\d+d$", holds="forward rates"),
    Publisher(_RBA, "par", "semiannual", code=r"^fcmygbag(?P<years>\d+)d?$"),
    Publisher(_RBA, code=r"^fcmygb(?:agi|nt\d+)d?$", holds="indexed or state bonds"),
    Publisher("the Reserve Bank of New Zealand", "par", "semiannual", code=r"^inm\.[dm]g1(?P<years>\d\d)\."),
    Publisher("the Reserve Bank of New Zealand", code=r"^inm\.[dm]\w+\.n", holds="other interest rates"),
    Publisher("Korean government bonds", "par", "semiannual", code=r"^국고채(?:권)? ?\(? ?(?P<years>\d+)년"),

    Publisher("a vendor's generic bonds", "par", "semiannual",
              code=rf"^(?:usgg|gukg|gjgb|gcan|gacgb|gnzgb|gt){_TICKER_TENOR}(?: index| govt|$)"),
    Publisher("a vendor's generic bonds", "par", "annual",
              code=rf"^(?:gdbr|gfrn|gspg|gnth|gswiss|gbtpgr){_TICKER_TENOR}(?: index| govt|$)"),
    Publisher("a vendor's generic bonds", "par", "semiannual",
              code=rf"^(?:us|gb|jp|ca|au|nz){_TICKER_TENOR}t=\w+$"),
    Publisher("a vendor's generic bonds", "par", "annual",
              code=rf"^(?:de|fr|es|nl|ch|it){_TICKER_TENOR}t=\w+$"),

    Publisher("the Bank of England", "zero", title=r"uk (?:implied )?real spot curve", is_real=True,
              source="The Bank's yield-curve FAQ"),
    Publisher("the Bank of England", "zero", title=r"uk (?:nominal|ois) spot curve",
              source="The Bank's yield-curve FAQ"),
    Publisher("Liu and Wu", "zero", title=r"liu and jing cynthia wu", source="The workbook's title rows"),
    Publisher("Diebold and Li", "zero", units=None, title=r"^fbfitted\.", source="Diebold and Li (2006)"),
    Publisher("Japan's Ministry of Finance", "par", "semiannual",
              title=r"^jgbcm|国債金利情報|^interest rate(?: \(\w+ \d+\))? \(unit : %\)$",
              source="The Ministry's notes on its interest rates"),
    Publisher("ChinaBond", "par", "annual", title=r"标准期限|曲线名称|中债"),
    Publisher("a vendor's generic bonds", "par", "annual",
              title=rf"(?:{_PAYING_ANNUALLY})[ _]\d+[- _](?:year|month)[ _]bond[ _]yield"),
    Publisher("a vendor's generic bonds", "par", "semiannual",
              title=r"\d[- _](?:year|month)[ _]bond[ _]yield[ _]hist"),

    Publisher("the US Treasury's real curve", "par", "semiannual", None, labels=r"(?:5|7|10|20|30) YR",
              fewest_labels=6, is_real=True, source=_FAQ),
    Publisher(_TREASURY, "par", "semiannual", None,
              labels=r"(?i)\d+ mo|1\.5 (?:mo|month)|(?:[12357]|[123]0|[12]5) yr",
              fewest_labels=7, source=_FAQ),
)
# fmt: on

_CODED = [each for each in PUBLISHERS if each.code]
_ANY_CODE = re.compile("|".join(re.sub(r"\?P<\w+>", "?:", each.code) for each in _CODED))
_SAYS_ZERO = re.compile(r"zero|spot|即期")


def by_code(label: str) -> tuple[Publisher, dict[str, str]] | None:
    """Return the publisher whose code a lower-case header holds, with the code's parts."""
    for publisher in _CODED if _ANY_CODE.search(label) else ():
        if match := re.search(publisher.code, label):
            return publisher, {name: text for name, text in match.groupdict().items() if text}
    return None


def by_table(labels: Sequence[str], titles: str) -> Publisher | None:
    """Return the publisher that the headers of a table's yields, or its lower-case titles, point to."""
    for each in PUBLISHERS:
        if each.kind == "par" and _SAYS_ZERO.search(titles):
            continue
        if each.title and re.search(each.title, titles, re.MULTILINE):
            return each
        if each.labels and len(labels) > 1 and all(re.fullmatch(each.labels, label) for label in labels):
            return each if len(labels) >= each.fewest_labels else dataclasses.replace(each, source="")
    return None
