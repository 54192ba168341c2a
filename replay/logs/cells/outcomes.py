"""Whether a bid won, in the words and codes that logs have for it."""

import re

import polars as pl

from replay.logs.cells.cell_reader import ANSWERS, CellReader
from replay.logs.files.raw_table import column_key

_WINS = "w win wins won winner winning bidwon auctionwon"
_LOSSES = "l lose loses lost loss loser losing outbid nobid nowin notwon bidlost auctionlost"
TELLING_WORDS = dict.fromkeys(_WINS.split(), 1.0) | dict.fromkeys(_LOSSES.split(), 0.0)
"""They say who won, whatever their column is called."""
_NO_WORD = ["", "none", "na", "nan", "null"]
_LOSS_FLAG = re.compile(r"(?:is|has|did|was|bid|auction)?(?:lost|loss|lose|loser|outbid)(?:flag)?")
_LOSS_REASON = re.compile(r"(?:bid|auction)?(?:lost|loss|lose)(?:reason(?:code|id)?|code)|auctionloss")

TAKES = "1, true, yes, won or W for a win, and 0, -1, false, no, lost, L or an empty cell for a loss"
FOR_CODES = 'A column of loss codes, where 0 is a win, is read if it is called "loss_reason"'


def tells_of_losses(name: str) -> bool:
    """In a column of this name, 0 is a win. It is OpenRTB's code for one, and a no to "lost"."""
    return any(names.fullmatch(column_key(name)) for names in (_LOSS_FLAG, _LOSS_REASON))


def words_of(reader: CellReader) -> pl.Series:
    words = reader.text("won").str.to_lowercase().str.replace_all(r"\B_\B|[\s/]|\b-\b", "")
    return words.replace(_NO_WORD, None)


def outcomes(reader: CellReader) -> tuple[pl.Series, pl.Series]:
    """For each row whether it won, or null if its cell does not tell; and the cell as a number, if it is one."""
    if reader.is_text("won"):
        words = words_of(reader)
        told = words.replace_strict(TELLING_WORDS, default=None, return_dtype=pl.Float64)
        codes = words.str.replace(r",(0*)$", ".${1}").cast(pl.Float64, strict=False)
        codes = codes.fill_null(words.replace_strict(ANSWERS, default=None, return_dtype=pl.Float64))
        empty = words.is_null()
    else:
        codes = reader.numbers("won").fill_nan(None)
        told, empty = codes.clear(len(codes)), codes.is_null()
    label = reader.column_map.label("won")
    read: pl.Expr
    if not tells_of_losses(label):
        read = pl.when(empty).then(False).when(codes.is_in([1.0, 0.0, -1.0])).then(codes == 1)
    else:
        # With no reason for a loss, only a price shows that there was a win.
        unsaid = pl.when(empty).then(reader.numbers("market_price").fill_null(0) > 0)
        if _LOSS_REASON.fullmatch(column_key(label)):
            read = unsaid.when((codes % 1 == 0).fill_null(True)).then((codes == 0).fill_null(False))
        else:
            read = unsaid.when(codes.is_in([1.0, 0.0])).then(codes == 0)
    return pl.select(pl.coalesce(told == 1, read)).to_series(), codes


def read_won(reader: CellReader, bids: pl.Series) -> pl.Series:
    won, codes = outcomes(reader)
    inverted = tells_of_losses(reader.column_map.label("won"))
    if won.has_nulls():
        takes = "1, true or yes for a loss, and 0, false or no for a win" if inverted else TAKES
        problem = f"does not say whether the bid won. The column takes {takes}"
        # To skip the rows with another code would be to skip all the losses, or all the wins.
        reader.stop("won", won.is_null() & codes.is_not_null(), f"{problem}. {FOR_CODES}")
        reader.reject("won", won.is_null(), problem)
    if inverted:
        return won & (bids > 0)
    reader.findings.won_codes.update(codes.unique().drop_nulls())
    return won
