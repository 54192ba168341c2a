"""Whether a log's prices, bids and outcomes can all be true. Where they cannot, a unit or a code was misread."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl

from pacer._support.text import some_of
from replay.errors import LogError
from replay.logs.cells.outcomes import FOR_CODES, TAKES
from replay.logs.findings import Findings

FAR_ABOVE = 1.5
"""Times its bid. Fees and rounding leave a win's price below this."""
_OTHER_SCALE = 50  # half the least step between two units, from cents to plain
_MOST = 0.9  # of the rows: a wrong unit or code shows in nearly all, and a real market's odd prices in few
_SEE_UNIT = "If their units differ, pass --unit, as in --unit {column}=cpm."


class Plausibility:
    def __init__(self) -> None:
        self._counts = Counter[str]()

    def add(self, rows: pl.DataFrame) -> None:
        if "market_price" not in rows:
            return
        price = rows["market_price"].to_numpy()
        priced = price > 0
        kinds = {"priced": priced, "zero": price == 0}
        if "bid" in rows:
            bid = rows["bid"].to_numpy()
            compared = priced & (bid > 0)
            kinds["zero"] &= bid > 0
            kinds |= {
                "compared": compared,
                "above": compared & (price > _OTHER_SCALE * bid),
                "below": compared & (_OTHER_SCALE * price < bid),
            }
            if "won" in rows:
                won = rows["won"].to_numpy()
                kinds |= {
                    "wins": won,
                    "paid wins": won & (price <= FAR_ABOVE * bid) & priced,
                    "dear wins": won & compared & (price > FAR_ABOVE * bid),
                    "paid losses": ~won & compared & (price < bid),
                }
        self._counts.update({kind: int(np.count_nonzero(found)) for kind, found in kinds.items()})

    def tell(self, name: str, findings: Findings, unread: Sequence[str]) -> None:
        """`unread` are the columns that may hold outcomes, in a log that has none."""
        counts = self._counts
        if findings.won_codes == {0, -1}:
            raise LogError(
                f'{name}: "won" has 0 and -1 but no 1, and some programs write -1 for true. It takes {TAKES}.'
            )
        if counts["paid losses"] > _MOST * (counts["paid losses"] + counts["paid wins"]) and (
            counts["paid wins"] <= (1 - _MOST) * counts["wins"]
        ):
            findings.count(
                '{} losses have a price below their bid, and the wins have none, as if "won" were the wrong way round. '
                f"It takes {TAKES}. {FOR_CODES}.",
                counts["paid losses"],
            )
        elif counts["dear wins"]:
            what = f'{{}} wins have a "market_price" far above their "bid", over {FAR_ABOVE:g} times it. '
            findings.count(what + _SEE_UNIT.format(column="market_price"), counts["dear wins"])
        else:
            for side, larger in (("above", "market_price"), ("below", "bid")):
                if counts[side] > _MOST * counts["compared"]:
                    what = f'{{}} rows have a "market_price" over {_OTHER_SCALE} times {side} their "bid". '
                    findings.count(what + _SEE_UNIT.format(column=larger), counts[side])
        if unread and counts["priced"]:
            findings.count(
                '{} rows have a "market_price" of 0, so they win for free. If they were lost, name the column that '
                f"says so with --column won=NAME. It takes {TAKES}. These are not read: {some_of(unread)}.",
                counts["zero"],
            )
