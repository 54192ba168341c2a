"""Figures and users' text, for messages and tables."""

from collections.abc import Sequence

from pydantic import ValidationError

_LONGEST_QUOTE = 60  # characters


def quote(text: object) -> str:
    """A user's text for a message: cut short, and with nothing in it that a terminal would act on."""
    shown = printable(str(text))
    return f'"{shown[:_LONGEST_QUOTE]}…"' if len(shown) > _LONGEST_QUOTE else f'"{shown}"'


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def some_of(names: Sequence[object], limit: int = 5) -> str:
    listed = ", ".join(quote(name) for name in names[:limit])
    return f"{listed} and {len(names) - limit:,} more" if len(names) > limit else listed


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def amount(number: float) -> str:
    """Two decimals, unless they would hide a small amount."""
    return f"{number:,.2f}" if number == 0 or 0.1 <= abs(number) < 1e15 else f"{number:.3g}"


def share(part: float, whole: float) -> str:
    return f"{part / whole:.1%}" if whole else "-"


def first_problem(error: ValidationError) -> str:
    """Pydantic's words for it, without their prefix or full stop."""
    return error.errors()[0]["msg"].removeprefix("Value error, ").rstrip(".")
