"""Handle text as people and spreadsheets save it: encodings, labels and numbers."""

import codecs
import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from jaxrb.model.errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
CELLS = ", "  # This stands for the delimiter of a worksheet, which has none.
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_GROUPED = re.compile(  # Digits are grouped in threes, or in the Indian way.
    r"[+-]?[1-9](\d{0,2}(?P<mark>[., '\u2019])\d{3}((?P=mark)\d{3})*|\d?(?P<lakh>,)(\d\d,)+\d{3})"
    r"(?P<decimals>[.,]\d+)?"
)
_CURRENCY = re.compile(
    r"(?<![A-Za-z])((R|US|CA?|AU?|NZ|HK)\$|(USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|BRL|MXN|SEK|NOK|DKK"
    r"|PLN|CZK|ZAR|KES|NGN|zł|Kč|kr\.?|Rs\.?)(?![A-Za-z]))"
)
_FORBIDDEN = ("-inf", "-infinity", "-∞", "forbidden")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_FORMULA_START = ("=", "+", "-", "@", "\t", "\r", "'")
_FORMULA_AFTER_A_CUT = re.compile(r"""([;\t\r\n][ "]*)(?=[=+@-])""")
_GUARD_AFTER_A_CUT = re.compile(r"""([; ][ "]*)'(?=[=+@-])""")
_ERROR_VALUE = re.compile(r"#[¡¿]?[^\W\d]+(/0)?[!?]|#N/[AD]|#NV|Err:\d{3}")


def decode(data: bytes, encoding: str | None = None) -> str:
    """Decode a file's bytes.

    A byte-order mark settles the encoding, and then the one that was given. Otherwise the text is taken
    as UTF-16 or UTF-8 or, with a warning, as Windows-1252.
    """
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            "it is a workbook or an archive, not text. A workbook's name must end in .xlsx."
        )
    chosen = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if chosen is None and data[:200].count(0) > len(data[:200]) / 4:
        chosen = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {chosen!r}.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if chosen is not None:
            raise InputError(f"line {line} is not valid {chosen}.") from None
        text = data.decode("latin-1").translate(_WINDOWS_1252)
        warn(
            f"Line {line} is not UTF-8, so the file was read as Windows-1252. "
            "If labels look wrong, give the encoding (--encoding)."
        )
    return text.lstrip("\ufeff").rstrip("\x1a\x00")


# Python's codec refuses five bytes that Windows passes through; other code pages do use them.
_WINDOWS_1252 = {
    byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)
}


def tidy(text: str) -> str:
    """Remove stray spaces and invisible characters."""
    if text.isascii():
        return " ".join(text.split())
    return " ".join(unicodedata.normalize("NFC", text.translate(_INVISIBLE)).split())


def fold(text: str) -> str:
    """Normalise a label, so that spellings which differ only in case or spaces are equal."""
    return tidy(text).casefold()


def keyword(text: str) -> str:
    """Normalise a name further, so that "Next State", "next_state" and "nextState" are equal."""
    return re.sub(r"[\s_.:#*-]", "", fold(text))


def as_cell(text: str, begins_line: bool = True) -> str:
    """Guard text with apostrophes, so that a spreadsheet will not run it as a formula.

    Where CSV files are cut at semicolons, quotation marks protect only a line's first cell. In the
    other cells, whatever follows a semicolon needs a guard as well.
    """
    # The first tests are far quicker than the pattern, and clear nearly all text.
    if not begins_line and (";" in text or not text.isprintable()):
        text = _FORMULA_AFTER_A_CUT.sub(r"\1'", text)
    is_formula = text.lstrip(" ").startswith(_FORMULA_START) and not _PLAIN.fullmatch(text)
    return f"'{text}" if is_formula else text


def from_cell(text: str) -> str:
    """Take away the guards of `as_cell`."""
    if "'" not in text:
        return text
    text = _GUARD_AFTER_A_CUT.sub(r"\1", text)
    return text[1:] if text.startswith("'") and text[1:].startswith(_FORMULA_START) else text


def is_error_value(text: str) -> bool:
    """Say whether a cell holds a spreadsheet's error, such as #REF!, in place of a value."""
    return bool(_ERROR_VALUE.fullmatch(text))


def printable(text: str) -> str:
    """Spell out control characters, so that the text cannot steer a terminal."""
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)


def currency(text: str) -> str:
    """Return the sign or code of the currency in which an amount is written, if there is one."""
    named = _CURRENCY.search(text)
    return named[0] if named else "".join(c for c in text if unicodedata.category(c) == "Sc")


def _bare(text: str) -> str:
    """Strip an amount of its currency, and turn an accountant's brackets into a minus sign."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    if money := currency(text):
        text = re.sub(r"^([+-]) +", r"\1", text.replace(money, "", 1).strip())
        text = "0" if text == "-" else text  # Accountants write 0 as a dash.
    text = text.strip().removeprefix("'")
    return f"-{text[1:-1].strip()}" if text.startswith("(") and text.endswith(")") else text


def _separator(bare: str) -> str | None:
    """Return the mark that separates a number's thousands, if it has one."""
    found = _GROUPED.fullmatch(bare)
    mark = found and (found["mark"] or found["lakh"])
    return None if not found or (found["decimals"] or "")[:1] == mark else mark


def could_be_thousands(text: str) -> bool:
    """Say whether the mark in a number such as 1.250 could separate thousands."""
    return bool(_EITHER.fullmatch(text))


def _decimal_mark(amounts: Iterable[str], chances: Iterable[str] = ()) -> str | None:
    """Return the decimal mark of a file's numbers, if they leave no doubt about it."""
    marks = {found[0] for cell in chances if (found := re.search("[.,]", cell))}
    for bare in map(_bare, amounts):
        if _EITHER.fullmatch(bare):
            continue
        if thousands := {".": ",", ",": "."}.get(_separator(bare) or ""):
            marks.add(thousands)
        elif (found := re.search(r"([.,])\d+\D*$|([.,])\d+e", bare, re.I)) and bare.count(
            found[0][0]
        ) == 1:
            marks.add(found[0][0])
    return marks.pop() if len(marks) == 1 else None


def number_style(
    delimiter: str, amounts: Iterable[str], chances: Iterable[str] = ()
) -> dict[str, Any]:
    """Return the keywords with which `parse_number` should read a file's numbers."""
    # A workbook stores numbers with a point in every country, so those settle nothing.
    if delimiter == CELLS:
        amounts, chances = (
            [x for x in cells if not _PLAIN.fullmatch(x)] for cells in (amounts, chances)
        )
    shown = _decimal_mark(amounts, chances)
    return {"mark": shown or ("." if delimiter == "," else None), "settled": shown is not None}


def parse_number(text: str, mark: str | None = ".", *, settled: bool = False) -> float:
    """Read a number such as 0.25, 0,25, 25%, 1/4, 1,250.5 or $3.

    `mark` is the decimal mark, if one is expected. If the file's other numbers have `settled` that
    mark, then the other mark separates thousands.
    """
    if _PLAIN.fullmatch(text) and (mark == "." or not _EITHER.fullmatch(text)):
        return float(text)
    # Normalising would turn 1½ into 11/2, and 2² into 22.
    if len(text.strip()) > 1 and any(unicodedata.category(c) == "No" for c in text):
        raise InputError(f"{text!r:.40} is not a number.")
    bare = _bare(text).replace("\u2044", "/")
    if bare.endswith("%") and bare.count("%") == 1:
        return float(Decimal(repr(parse_number(bare[:-1], mark, settled=settled))) / 100)
    if re.fullmatch(r"[^/]*\d\s*/\s*\d[\d.,]*", bare):
        top, bottom = (parse_number(part, mark, settled=settled) for part in bare.split("/"))
        if bottom != 0:
            return top / bottom
    either = _EITHER.fullmatch(bare)
    if either and not settled and (either[1] != mark or currency(text)):
        raise InputError(
            f"{text!r} is ambiguous: {either[1]!r} may mark decimals or thousands. "
            "Write it without a thousands separator, or with a fourth decimal."
        )
    if (separator := _separator(bare)) and not (either and separator == mark):
        bare = bare.replace(separator, "")
    if not _PLAIN.fullmatch(bare := bare.replace(",", ".")):
        raise InputError(f"{text!r:.40} is not a number.")
    return float(bare)


def parse_reward(text: str, mark: str | None = ".", *, settled: bool = False) -> float:
    """Read a number, or minus infinity for a forbidden action."""
    if fold(text).replace("\u2212", "-") in _FORBIDDEN:
        return -math.inf
    if math.isinf(reward := parse_number(text, mark, settled=settled)):
        raise InputError(f"the reward {text!r:.40} is too large.")
    return reward
