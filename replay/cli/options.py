"""The commands' options, by the panel of the help that shows them."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from replay.errors import SettingsError, quote
from replay.preparation import ALGORITHMS

_BUDGETS, _AGENTS, _AUCTION, _TIME, _MARKET, _RUNS = (
    "Budgets (give one)",
    "Agents",
    "Auction",
    "Time",
    "Synthetic market",
    "Runs",
)


def _option(panel: str, help: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=help, rich_help_panel=panel, metavar=metavar)


Campaigns = Annotated[Path | None, _option(_BUDGETS, "A table of campaign, budget and any agent settings.")]
Budget = Annotated[float | None, _option(_BUDGETS, "The same budget for every campaign.")]
BudgetFraction = Annotated[
    float | None, _option(_BUDGETS, "A share of each campaign's logged spend, else of its unpaced spend.")
]

Algorithm = Annotated[str | None, _option(_AGENTS, f"One of {', '.join(ALGORITHMS)}. By default sgd.")]
StepSize = Annotated[float | None, _option(_AGENTS, "The step ε. By default it follows budget and horizon.")]
StepScale = Annotated[float | None, _option(_AGENTS, "A factor on the default step.", metavar="X")]
MinReturn = Annotated[float | None, _option(_AGENTS, "Keep value ÷ spend at or above this.", metavar="X")]
ReplayConfig = Annotated[
    Path | None, _option(_AGENTS, "Settings from `pacer tune`. Options override them.", metavar="FILE")
]
MaxMultiplier = Annotated[float | None, _option(_AGENTS, "A cap on the multiplier.")]
MinAuctions = Annotated[int, _option(_AGENTS, "A campaign in fewer auctions keeps its logged bids, if any.")]

Clock = Annotated[bool, _option(_TIME, "Pace by the log's times, as a live agent would.", "--clock")]
DailyBudget = Annotated[float | None, _option(_TIME, "On the clock: every campaign's budget for a day.")]
BillDelay = Annotated[float | None, _option(_TIME, "On the clock: bills come this many seconds late.")]
HoldSeconds = Annotated[float | None, _option(_TIME, "How long a bid holds its money. By default 60.")]
Traffic = Annotated[Path | None, _option(_TIME, "On the clock: 24 or 168 hourly weights.", metavar="FILE")]
RenewEvery = Annotated[
    int | None, _option(_TIME, "Off the clock: budgets renew every N auctions.", metavar="N")
]

AuctionKind = Annotated[str, _option(_AUCTION, "second-price, first-price or gsp.")]
LogAuctionKind = Annotated[
    str | None,
    _option(_AUCTION, "second-price, first-price or gsp. By default the first, or the format's own."),
]
Slots = Annotated[str | None, _option(_AUCTION, "Click rates for gsp. By default 1,0.6,0.3.")]

Auctions = Annotated[int, _option(_MARKET, "How many auctions.")]
CampaignCount = Annotated[int, _option(_MARKET, "How many campaigns.")]
Bidders = Annotated[int, _option(_MARKET, "How many campaigns meet in each auction.")]
Seed = Annotated[int, _option(_MARKET, "The same seed gives the same market.")]

Json = Annotated[bool, Option("--json", help="Print one JSON object instead of tables.")]
Top = Annotated[int, Option(min=0, help="How many campaigns to list, by spend. 0 lists all.")]
WelfareGap = Annotated[float, Option(help="How far apart the bounds on optimal welfare may be.")]

Algorithms = Annotated[
    list[str] | None,
    _option(_AGENTS, f"Any of {', '.join(ALGORITHMS)}, with commas. By default every rule.", "--algorithm"),
]
AuctionKinds = Annotated[
    list[str] | None,
    _option(
        _AUCTION,
        "Any of second-price, first-price and gsp, with commas. By default the first two.",
        "--auction",
    ),
]
Config = Annotated[Path | None, _option(_AGENTS, "Tuned settings: a file from pacer tune.")]
Repeats = Annotated[int, _option(_RUNS, "How many 95% subsamples.")]
SampleSeed = Annotated[int, _option(_RUNS, "The same seed draws the same auctions from the log.")]
Workers = Annotated[int | None, _option(_RUNS, "How many runs at once. By default one for each core.")]
Scheduler = Annotated[str | None, _option(_RUNS, "Run on this Dask cluster.", metavar="ADDRESS")]


def parse_names(texts: list[str] | None) -> list[str] | None:
    """An option that may be repeated, or hold several names with commas."""
    return [name.strip() for text in texts for name in text.split(",")] if texts else None


def parse_slots(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(rate) for rate in text.split(",")]
    except ValueError:
        raise SettingsError(f"--slots takes click rates such as 1,0.6,0.3, not {quote(text)}.") from None


def given(**options: Any) -> dict[str, Any]:
    """The options that were set, so that the library's defaults stand for the rest."""
    return {name: option for name, option in options.items() if option is not None}
