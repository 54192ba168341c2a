"""What a log is known to lack, and what that does to the advice from it."""

from collections.abc import Mapping, Sequence
from pathlib import PurePath

from pacer._support.text import counted, some_of

# Converted files store these words.
DROPPED, LATE_BILLS, OPEN_BIDS = "dropped", "late_bills", "open_bids"
MISSING_FILES, TORN_FILES = "missing_files", "torn_files"

# Of the bids. Every recorder closes on its last minute's, which is nearly this much of an hour.
FEW_OPEN = 0.02

_LESS_TRAFFIC = (
    "With auctions missing, a replay finds less traffic than there was, so it advises bids that are too high for "
    "a budget, and understates what a budget can buy."
)
_FEWER_WINS = (
    "With wins missing, a replay finds less spend and higher prices than there were, so it advises bids that are "
    "too high."
)
_UNSEEN_SPEND = "If a bid with no outcome won, the logged spend lacks its bill."
_KINDS = {
    DROPPED: ("auction", "dropped by the recorder (raise max_rows)", _LESS_TRAFFIC),
    LATE_BILLS: ("late bill", "written as lost (raise wait_seconds)", _FEWER_WINS),
    OPEN_BIDS: ("bid", "whose outcome never came, taken as no bid", _UNSEEN_SPEND),
    MISSING_FILES: ("file", "missing from a gap in a recorder's numbers", _LESS_TRAFFIC),
    TORN_FILES: ("file", "cut off or unreadable", _LESS_TRAFFIC),
}


def describe(lacks: Mapping[str, int], torn_files: Sequence[str]) -> list[str]:
    """One warning, or none."""
    known = {kind: words for kind, words in _KINDS.items() if lacks.get(kind)}
    if not known:
        return []
    counts = "; ".join(f"{counted(lacks[kind], noun)} {what}" for kind, (noun, what, _) in known.items())
    names = f": {some_of([PurePath(name).name for name in torn_files])}" * bool(torn_files)
    effects = dict.fromkeys(effect for *_, effect in known.values())
    return [" ".join([f"the log is incomplete: {counts}{names}.", *effects])]
