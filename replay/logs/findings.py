"""Counts what a reading set aside or found odd, so that each kind is told once however the log was cut up."""

from collections import Counter
from dataclasses import dataclass, field

from pacer._support.text import counted, some_of
from replay.errors import warn
from replay.logs import incomplete

_EXAMPLES = 5


@dataclass
class Findings:
    bad_rows: int = 0
    bad_examples: list[str] = field(default_factory=list)
    currencies: set[str] = field(default_factory=set)
    used_click_values: bool = False
    won_codes: set[float] = field(default_factory=set)
    from_fleet: set[bool | None] = field(default_factory=set)
    """What the files say of that."""
    lacks: Counter[str] = field(default_factory=Counter)
    """By the kinds in `incomplete`."""
    recorded_bids: int = 0
    torn_files: list[str] = field(default_factory=list)
    _counts: dict[str, tuple[int, str, bool]] = field(default_factory=dict)

    def count(self, what: str, count: int, first: str = "", warns: bool = True) -> None:
        """`what` has {} for the count. Unless it `warns`, only `pacer inspect` tells of it."""
        if count:
            so_far, first, _ = self._counts.get(what, (0, first, warns))
            self._counts[what] = (so_far + count, first, warns)

    def note(self, what: str) -> None:
        """A warning that has no count, and may hold a user's text."""
        self.count(what.replace("{}", "{ }"), 1)

    def skip(self, count: int, examples: list[str]) -> None:
        self.bad_rows += count
        self.bad_examples += examples[: _EXAMPLES - len(self.bad_examples)]

    def messages(self, warns: bool) -> list[str]:
        signs = {sign for sign in self.currencies if not sign.isalpha()}
        mixed = warns and max(len(signs), len(self.currencies - signs)) > 1
        lacking = incomplete.describe(self.lacks, self.torn_files) if warns else []
        return (
            lacking
            + [f"amounts are in {some_of(sorted(self.currencies))}, and were taken as they stand."] * mixed
            + [
                what.replace("{}", f"{count:,}", 1) + (f" The first: {first}." if first else "")
                for what, (count, first, kind) in self._counts.items()
                if kind == warns
            ]
        )

    def warn(self, name: str) -> None:
        if self.bad_rows:
            warn(f"Skipped {counted(self.bad_rows, 'bad row')}. The first: {self.bad_examples[0]}")
        for message in self.messages(warns=True):
            warn(f"{name}: {message}")
