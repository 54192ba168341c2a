"""What the replay raises and warns of."""

import warnings
from collections.abc import Callable, Iterable

from pacer._agent.signatures import keywords_of
from pacer._support.spelling import did_you_mean
from pacer._support.text import quote
from pacer.errors import PacerError


class LogError(PacerError, ValueError):
    """A log or a campaigns table cannot be read. The message says where and why."""


class SettingsError(PacerError, ValueError):
    """The options of a replay are missing, out of range or at odds with each other."""


class BudgetsError(SettingsError):
    """Budgets are given in no way, or in more than one."""

    def __str__(self) -> str:
        return (
            f"Give the budgets in {'only ' if self.args else ''}one way: "
            '--budget, --budget-fraction, --daily-budget, or --campaigns with a "budget" column.'
        )


class ReplayWarning(UserWarning):
    """The replay went on, but set something aside or fell short of what was asked."""


def check_keywords(function: Callable[..., object], given: Iterable[str]) -> None:
    known = keywords_of(function)
    for name in given:
        if name not in known:
            raise SettingsError(
                f"{function.__name__} has no option {quote(name)}.{did_you_mean(name, known)}"
            )


def warn(message: str) -> None:
    warnings.warn(message, ReplayWarning, stacklevel=3)
