"""iPinYou's impressions. Each row is an auction of its own, and the price paid is its market price."""

import re
from collections.abc import Sequence

import polars as pl

from replay.logs.cells.cell_reader import CellReader
from replay.logs.formats.log_format import ClickValues, LogFormat, NoValueError, common_rows, named_after_file

_RAW = (
    *(
        "bidid",
        "timestamp",
        "logtype",
        "ipinyouid",
        "useragent",
        "IP",
        "region",
        "city",
        "adexchange",
        "domain",
    ),
    *("url", "urlid", "slotid", "slotwidth", "slotheight", "slotvisibility", "slotformat", "slotprice"),
    *("creative", "bidprice", "payprice", "keypage", "advertiser", "usertag"),
)
_TIMESTAMP = r"20\d{15}"
_LABELLED = ("click", "weekday", "hour", *_RAW)


def _raw_header(first_row: Sequence[str]) -> Sequence[str] | None:
    """24, 27 or 29 columns, known by where the timestamp is. Columns after those are ignored."""
    for header in ((*_LABELLED, "nclick", "nconversation"), _LABELLED, _RAW):
        if len(first_row) >= len(header) and re.fullmatch(_TIMESTAMP, first_row[header.index("timestamp")]):
            return header
    return (
        {len(_RAW): _RAW, len(_LABELLED): _LABELLED}.get(len(first_row)) if len(first_row[0]) == 32 else None
    )


def _raw_rows(reader: CellReader, click_values: ClickValues) -> dict[str, pl.Series]:
    rows = common_rows(reader, click_values, reader.ids("campaign"))
    paid = reader.amounts("market_price", required=True)
    reader.count(
        "{} rows paid more than their bid.",
        reader.numbers("market_price") > reader.numbers("bid"),
        warns=False,
    )
    reader.count(
        "{} rows paid less than their floor.",
        reader.numbers("market_price") < reader.numbers("slotprice"),
        warns=False,
    )
    reader.leave_out(
        "{} rows log a click or a conversion, not an impression, and were left out.",
        reader.numbers("logtype").is_in([2.0, 3.0]),
    )
    if "time" in reader:
        stamp = reader.text("time")
        other_digits = stamp.str.contains(r"^\d{15,}$") & ~stamp.str.contains(f"^{_TIMESTAMP}$")
        reader.reject("time", other_digits, "is not a timestamp such as 20130606124417888")
        rows["time"] = reader.times()
    return rows | {"paid": paid}


def _short_header(first_row: Sequence[str]) -> Sequence[str] | None:
    """`click price pCTR`, and perhaps a fourth column to ignore."""
    fits = 3 <= len(first_row) - (not first_row[-1]) <= 4 and re.fullmatch(r"[01]([.,]0*)?", first_row[0])
    return ("click", "price", "pctr") if fits and not first_row[1][:1].isalpha() else None


def _short_rows(reader: CellReader, click_values: ClickValues) -> dict[str, pl.Series]:
    if not click_values and "value" not in reader and not reader.column_map.raw.header:
        raise NoValueError(
            f"{reader.name} looks like iPinYou's `click price pCTR`, which has no values. Give a click's worth: "
            "--value-per-click. If its columns are others, name them: --header."
        )
    rows = common_rows(reader, click_values, named_after_file(reader))
    return rows | {"paid": reader.amounts("market_price", required=True)}


SHORT = LogFormat(
    "ipinyou",
    {"market_price": "price"},
    ("click", "market_price", "pctr"),
    _short_rows,
    header_for=_short_header,
)
RAW = LogFormat(
    "ipinyou-raw",
    {"campaign": "advertiser", "bid": "bidprice", "market_price": "payprice", "time": "timestamp"}
    | {"slotprice": "slotprice", "logtype": "logtype"},
    ("campaign", "bid", "market_price"),
    _raw_rows,
    numeric=("slotprice", "logtype"),
    header_for=_raw_header,
)
