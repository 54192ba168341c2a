"""Finds the column that says who won, where its name alone does not settle that and its cells must bear it out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from pacer._support.text import quote, some_of
from replay.errors import LogError
from replay.logs.cells import outcomes
from replay.logs.cells.cell_reader import CellReader
from replay.logs.cells.column_map import ColumnMap
from replay.logs.files.raw_table import column_key
from replay.logs.findings import Findings
from replay.logs.plausibility import FAR_ABOVE

_OF_WINS = re.compile(
    r"(?:is|has|did|was|we)?(?:bid|auction)?(?:won|win|wins|iswinner|iswinning)(?:bid|auction)?"
    r"(?:flag|flg|ind|indicator|status|bool|yn|lose|loss|lost|orlose|orloss|orlost)?|winnerflag"
)
_OF_ANYTHING = re.compile(
    r"(?:bid|auction)?(?:outcome|result|status|state)(?:code)?|winner|w/?l|(?:is)?(?:success|imp|impression|served)"
)
_AGREEING_SHARE = 0.95  # of the wins and of the losses. Real logs have a few bills that are missing or odd.


@dataclass
class _Survey:
    wins: int = 0
    losses: int = 0
    paid_wins: int = 0
    paid_losses: int = 0
    has_words: bool = False
    has_codes: bool = False
    strange: list[str] = field(default_factory=list)
    """Some cells that tell nothing."""

    def add(self, reader: CellReader) -> None:
        won, words = outcomes.outcomes(reader)[0], outcomes.words_of(reader)
        price = reader.numbers("market_price")
        paid = price > 0
        if "bid" in reader:
            price, bid = reader.amounts("market_price"), reader.amounts("bid")
            # A loss may show the price that beat it.
            paid &= (price < bid) | (won & (price <= FAR_ABOVE * bid))
        self.wins, self.losses = self.wins + int(won.sum()), self.losses + int((~won).sum())
        self.paid_wins += int((won & paid).sum())
        self.paid_losses += int((~won & paid).sum())
        telling = words.drop_nulls().is_in(list(outcomes.TELLING_WORDS))
        self.has_words |= bool(telling.any())
        self.has_codes |= not telling.all()
        self.strange += reader.text("won").filter(won.is_null()).unique(maintain_order=True).head(3).to_list()

    def bears_out(self, name: str) -> bool:
        if self.strange:
            return False
        if _OF_WINS.fullmatch(column_key(name)) or (self.has_words and not self.has_codes):
            return True
        return (
            self.paid_wins >= _AGREEING_SHARE * self.wins > 0
            and self.paid_losses <= (1 - _AGREEING_SHARE) * self.losses
            and (self.losses > 0 or outcomes.tells_of_losses(name))
        )


def with_outcomes(files: list[ColumnMap]) -> tuple[list[ColumnMap], list[str]]:
    """The files, with `won` if a column that they all have proves to be it; and warnings."""
    if any("won" in file.positions or "won" in file.options.columns for file in files):
        return files, []
    shared = set.intersection(*({column_key(name) for name in file.ignored()} for file in files))
    names = [name for name in files[0].ignored() if column_key(name) in shared and _rank(name) is not None]
    doubts = []
    for name in sorted(names, key=lambda name: _rank(name) or 0):
        try:
            tried = [file.also("won", name) for file in files]
            survey = _survey(tried)
        except LogError:  # the reading proper will say what is wrong, if it is in a column that is read
            continue
        if survey.bears_out(name):
            inverted = ", where 0 is a win" * outcomes.tells_of_losses(name)
            return tried, [f"reading {quote(name)} as won{inverted}. To change that, see --column."]
        if (
            not _OF_ANYTHING.fullmatch(column_key(name))
            or survey.has_words
            or _is_unchecked(files[0], survey)
        ):
            why = (
                f"it has {some_of(survey.strange[:3])}" if survey.strange else "the prices do not bear it out"
            )
            doubts.append(
                f"the column {quote(name)} is not read as won, since {why}. So lost auctions may be replayed as wins. "
                f'"won" takes {outcomes.TAKES}. {outcomes.FOR_CODES}. '
                f"To read it, pass --column {quote(f'won={name}')}; to leave it, --column won=."
            )
    return files, doubts[:1]


def _rank(name: str) -> int | None:
    """Lower for a name that says more."""
    key = column_key(name)
    fits = _OF_WINS.fullmatch(key), outcomes.tells_of_losses(name), _OF_ANYTHING.fullmatch(key)
    return next((rank for rank, fit in enumerate(fits) if fit), None)


def _is_unchecked(file: ColumnMap, survey: _Survey) -> bool:
    """It may be wins and losses, and there are no prices to tell by."""
    kinds = bool(survey.wins) + bool(survey.losses) + len(survey.strange)
    return "bid" in file.positions and "market_price" not in file.positions and kinds > 1


def _survey(files: Sequence[ColumnMap]) -> _Survey:
    survey = _Survey()
    for file in files:
        for chunk in file.chunks():
            survey.add(CellReader(file, chunk, Findings()))
            if survey.strange:
                return survey
    return survey
