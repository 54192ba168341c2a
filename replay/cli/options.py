"""The options that several commands share, or that go straight to the library. Each is one row."""

from pathlib import Path
from typing import Annotated

from typer import Option

from pacer._support.text import quote
from pacer.cli.forwarding import Forwarded, panel
from replay.errors import SettingsError
from replay.logs.stored_campaigns import is_url
from replay.preparation import ALGORITHMS


def _names(texts: list[str]) -> list[str]:
    """An option that may be repeated, or hold several names with commas."""
    return [name.strip() for text in texts for name in text.split(",")]


def _slots(text: str) -> list[float]:
    try:
        return [float(rate) for rate in text.split(",")]
    except ValueError:
        raise SettingsError(f"--slots takes click rates such as 1,0.6,0.3, not {quote(text)}.") from None


def _hold_fraction(text: str) -> float | str:
    try:
        return "auto" if text.lower() == "auto" else float(text)
    except ValueError:
        raise SettingsError(
            f"--hold-fraction takes a share such as 0.1, or auto, not {quote(text)}."
        ) from None


def _traffic(text: str) -> Path | str:
    return text if text == "learn" and not Path(text).is_file() else Path(text)


BUDGETS = panel(
    "Budgets (give one)",
    Forwarded(
        "campaigns",
        str,
        "A table of campaign, budget and any agent settings, or a store's URL.",
        metavar="FILE|URL",
        parse=lambda text: text if is_url(text) else Path(text),
    ),
    Forwarded("budget", float, "The same budget for every campaign."),
    Forwarded(
        "budget_fraction", float, "A share of each campaign's logged spend, else of its unpaced spend."
    ),
)
BUDGET_SCALE = Forwarded(
    "budget_scale", float, "Multiplies every budget.", metavar="X", panel="Budgets (give one)"
)
AGENTS = panel(
    "Agents",
    Forwarded("config", Path, "Settings from `pacer tune`. Options override them.", metavar="FILE"),
    Forwarded("algorithm", str, f"One of {', '.join(ALGORITHMS)}. By default sgd."),
    Forwarded("step_size", float, "The step ε. By default it follows budget and horizon."),
    Forwarded("step_scale", float, "A factor on the default step.", metavar="X"),
    Forwarded("max_multiplier", float, "A cap on the multiplier."),
    Forwarded("max_bid", float, "A cap on every bid."),
    Forwarded(
        "paper_start", float, "Warm starts in proportion to 1/ρ. X is the median campaign's.", metavar="X"
    ),
    Forwarded("min_return_on_spend", float, "Keep value ÷ spend at or above this.", metavar="X"),
    Forwarded("bid_shading", str, "At first price: learn the bids that gain most.", metavar="value|surplus"),
    Forwarded(
        "feedback",
        str,
        "Which shaded bids learn the least that wins. By default all.",
        metavar="all|wins|losses|none",
    ),
    Forwarded("min_auctions", int, "A campaign in fewer auctions keeps its logged bids, if any.", 1000),
)
AUCTION = panel(
    "Auction",
    Forwarded("auction", str, "second-price, first-price or gsp. By default the first, or the format's own."),
    Forwarded("slots", str, "Click rates for gsp. By default 1,0.6,0.3, or the format's own.", parse=_slots),
)
UNKNOWN_PRICES = Forwarded(
    "unknown_prices",
    str,
    'In a log with "won": estimate them, as by default, or lose all those auctions.',
    metavar="estimate|lose",
    panel="Auction",
)
FLEET = Forwarded(
    "fleet",
    bool,
    "Only the best campaign of an auction bids, as in a Fleet. By default, if the log is a fleet's.",
    panel="Auction",
    negatable=True,
)
TIME = panel(
    "Time",
    Forwarded("clock", bool, "Pace by the log's times, as a live agent would."),
    Forwarded("daily_budget", float, "On the clock: every campaign's budget for a day."),
    Forwarded("weekly_budget", float, "On the clock: every campaign's budget from Monday to Sunday."),
    Forwarded("monthly_budget", float, "On the clock: every campaign's budget for a month."),
    Forwarded("daily_cap", float, "On the clock: the most that a day may spend of the budget."),
    Forwarded("pace", float, "On the clock: 1 is even, more is ahead, and inf is as fast as possible."),
    Forwarded("bill_delay", float, "On the clock: bills come this many seconds late."),
    Forwarded("hold_seconds", float, "How long a bid holds its money. By default 60."),
    Forwarded(
        "hold_fraction",
        str,
        "The share of each bid to hold, or auto. By default 1.",
        metavar="X|auto",
        parse=_hold_fraction,
    ),
    Forwarded(
        "traffic",
        str,
        "On the clock: a table of weights by hour or timestamp, or learn.",
        metavar="FILE|learn",
        parse=_traffic,
    ),
    Forwarded("renew_every", int, "Off the clock: budgets renew every N auctions.", metavar="N"),
)
MARKET = panel(
    "Synthetic market",
    Forwarded("auctions", int, "How many auctions.", 200_000),
    Forwarded("campaigns", int, "How many campaigns.", 200),
    Forwarded("bidders", int, "How many campaigns meet in each auction.", 8),
    Forwarded("seed", int, "The same seed gives the same market.", 0),
)
RUNS = panel(
    "Runs",
    Forwarded("seed", int, "The same seed draws the same auctions from the log.", 0),
    Forwarded("workers", int, "How many runs at once. By default one for each core."),
    Forwarded("scheduler", str, "Run on this Dask cluster.", metavar="ADDRESS"),
)
WELFARE_GAP = Forwarded("welfare_gap", float, "How far apart the bounds on optimal welfare may be.", 0.005)

EVERY_STUDY = [
    *BUDGETS.values(),
    BUDGET_SCALE,
    AGENTS["algorithm"]._replace(
        kind=list[str],
        help=f"Any of {', '.join(ALGORITHMS)}, with commas. adaptive+value shades bids. By default every rule.",
        parse=_names,
    ),
    AGENTS["max_multiplier"],
    AGENTS["min_auctions"],
    AGENTS["paper_start"],
    AGENTS["min_return_on_spend"],
    AGENTS["bid_shading"],
    AGENTS["feedback"],
    AUCTION["auction"]._replace(
        kind=list[str],
        help="Any of second-price, first-price and gsp, with commas. By default the first two.",
        parse=_names,
    ),
    AUCTION["slots"],
    UNKNOWN_PRICES,
    FLEET,
    *RUNS.values(),
]
REPEATED_STUDY = [
    *EVERY_STUDY,
    AGENTS["config"]._replace(help="Tuned settings: a file from pacer tune."),
    Forwarded("repeats", int, "How many 95% subsamples.", 20, panel="Runs"),
    WELFARE_GAP,
]

ON_THE_CLOCK = [option for name, option in TIME.items() if name != "renew_every"]

Top = Annotated[int, Option(min=0, help="How many campaigns to list, by spend. 0 lists all.")]
