"""Numbers as people write them: 1,234.5, 1.234,5, 1 234,5 and $12."""

from collections.abc import Iterable

import polars as pl

_CODES = "USD|EUR|GBP|JPY|CNY|RMB|INR|CHF|CAD|AUD|NZD|BRL|MXN|RUB|KRW|SEK|NOK|DKK|PLN|CZK|TRY|SGD|HKD|ZAR"
CURRENCY = rf"(?:[A-Z]{{0,2}}\p{{Sc}}|{_CODES}|kr\.?|zł|Kč|元|円)"
EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
"""A number that is a thousand times larger under one decimal mark than under the other."""
NAME_THE_MARK = "Name the decimal mark with --decimal: a point (.) or a comma (,)"
_EMPTY = ["", "null", "NULL", "Null", "None", "NA", "\\N"]


def tidy(cells: pl.Series) -> pl.Series:
    """Trimmed, without a currency, and null where empty."""
    text = cells.str.normalize("NFKC").str.strip_chars(" \t\n\0\u200b\ufeff")
    bare = text.str.replace(rf"^{CURRENCY} ?([-+.,\d])", "${1}").str.replace(rf"(\d) ?{CURRENCY}$", "${1}")
    return pl.select(pl.when(~text.is_in(_EMPTY)).then(bare)).to_series()


def parse(text: pl.Series, mark: str) -> pl.Series:
    """Tidy text as floats, null where it is no number under this decimal mark."""
    point, group = (r"\.", "[, '’]") if mark == "." else (",", "[. '’]")
    # Groups of two are India's: 12,34,567.
    whole = rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}})"
    if mark == ",":
        whole = rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    valid = text.str.contains(rf"^[+-]?{whole}(?:{point}[0-9]*)?(?:[eE][+-]?[0-9]+)?$")
    digits = text.str.replace_all(group, "").str.replace(",", ".", literal=True)
    return pl.select(pl.when(valid).then(digits.cast(pl.Float64, strict=False))).to_series()


def shown_mark(columns: Iterable[pl.Series]) -> str | None:
    """The decimal mark of the first cell that is a number under one mark only, going row by row."""
    firsts = []
    for cells in columns:
        text = tidy(cells).str.strip_suffix("%").str.strip_chars_end()
        point, comma = parse(text, ".").is_not_null(), parse(text, ",").is_not_null()
        if len(telling := (point != comma).arg_true()):
            firsts.append((telling[0], "." if point[telling[0]] else ","))
    return min(firsts, key=lambda first: first[0])[1] if firsts else None
