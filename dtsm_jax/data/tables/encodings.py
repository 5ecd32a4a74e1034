"""Bytes of text in any encoding become UTF-8."""

import codecs
import contextlib
import io
import re

from dtsm_jax.data.tables.grid import narrowed
from dtsm_jax.support.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TELLING_WORDS = {
    "cp932": r"\d ?[年月]|日付|基準日|利回",
    "cp949": r"\d ?(?:년|개월)|일자|날짜|만기",
    "gb18030": r"\d ?个?[年月]|日期|期限",
    "cp950": r"\d ?個?[年月]|日期|期限",
    "euc_jp": r"\d ?[年月]|日付|基準日|利回",
    "cp1251": r"(?i)дата|\d (?:лет|год|мес)",
}
"""A header is too short for statistics to tell its encoding, but words like these do."""
_WIDE = re.compile(rb"\xef[\xbc\xbd]|\xe3\x80\x80")
_PIECE = 2**23


def as_utf8(name: str, content: bytes) -> tuple[bytes, tuple[str, ...]]:
    """Return the text, and a note if its encoding was inferred."""
    encoding = next((encoding for mark, encoding in _MARKS.items() if content.startswith(mark)), None)
    is_marked = encoding is not None
    if encoding is None and content[:1000].count(0) > len(content[:1000]) / 3:
        encoding = "utf-16-le" if content[1:1000:2].count(0) > content[:1000:2].count(0) else "utf-16-be"
    unknown = InputError(f"{name} is damaged, or is not text, Excel or Parquet. Save it as one of those.")
    notes: tuple[str, ...] = ()
    try:
        if encoding or not content.isascii():
            content = _recoded(content, encoding or "utf-8-sig")
    except UnicodeError:
        if is_marked:
            raise InputError(
                f"{name} is damaged: it is not valid {str(encoding).upper()}. Save it again."
            ) from None
        if encoding or b"\0" in content.rstrip(b"\x1a\0"):
            raise unknown from None
        encoding = _code_page(content)
        content = _recoded(content, encoding, errors="replace")
        notes = (
            f"Read the text as {encoding.upper().replace('CP12', 'Windows-12')}, because it is not UTF-8.",
        )
    content = content.rstrip(b"\x1a\0")
    if b"\0" in content:
        raise unknown
    return content, notes


def _code_page(content: bytes) -> str:
    sample = b"\n".join(line for line in content[:100_000].splitlines() if not line.isascii())
    for encoding, words in _TELLING_WORDS.items():
        with contextlib.suppress(UnicodeError):
            if re.search(words, narrowed(codecs.getincrementaldecoder(encoding)().decode(sample))):
                return encoding
    if not re.search(rb"[\x80-\xff]{4}", sample):  # Western letters with accents stand among plain ones.
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=[*_TELLING_WORDS, "cp1252", "cp1253", "cp874"]).best()
    return best.encoding if best else "cp1252"


def _recoded(content: bytes, encoding: str, errors: str = "strict") -> bytes:
    """Return text as UTF-8. Decoded whole, it could take four bytes a character."""
    pieces = (content[start : start + _PIECE] for start in range(0, len(content), _PIECE))
    recoded = io.BytesIO()
    for text in codecs.iterdecode(pieces, encoding, errors):
        piece = text.encode()
        recoded.write(narrowed(text).encode() if not text.isascii() and _WIDE.search(piece) else piece)
    return recoded.getvalue()
