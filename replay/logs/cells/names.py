"""The names that exports usually give our columns, and the units that they spell in them."""

import re
from collections.abc import Collection, Mapping, Sequence
from difflib import SequenceMatcher
from typing import NamedTuple

from pacer._support.text import quote, some_of
from replay.logs.files.raw_table import column_key
from replay.logs.options import MONEY

Aliases = Mapping[str, Sequence[str]]
"""For each of our names, groups of others that fit equally well, the best group first."""

LOG_NAMES: Aliases = {
    "auction": ["auction_id auction_key", "request_id bid_request_id req_id"],
    "campaign": ["campaign_id", "campaign_name", "line_item_id", "line_item"],
    "time": ["timestamp auction_time datetime event_time ts"],
    "value": ["expected_value estimated_value"],
    "pctr": ["predicted_ctr"],
    "bid": ["bid_price bid_amount", "max_bid"],
    "market_price": ["clearing_price win_price winning_price pay_price paid_price price_paid"],
    "floor": ["floor_price bid_floor reserve reserve_price"],
    "click": ["clicks"],
    "won": ["is_won is_win win"],
}
TABLE_NAMES: Aliases = {
    "campaign": [*LOG_NAMES["campaign"], "line_item_name", "campaigns", "name"],
    "budget": [
        "total_budget lifetime_budget campaign_lifetime_budget",
        "campaign_budget budget_amount ad_set_budget",
    ],
    "budget_type": ["campaign_budget_type budget_mode budget_period", "ad_set_budget_type"],
    "daily_budget": ["campaign_daily_budget average_daily_budget"],
    "weekly_budget": [],
    "monthly_budget": [],
    "daily_cap": [],
    "max_bid": [],
    "start": ["start_date start_time flight_start", "campaign_start_date campaign_start_time starts"],
    "end": ["end_date end_time flight_end", "campaign_end_date campaign_stop_time stop_time ends"],
    "zone": ["timezone"],
    "state": ["campaign_status campaign_state", "status primary_status", "campaign_delivery delivery"],
}
INVOICE_NAMES: Aliases = {
    "campaign": ["cid", *TABLE_NAMES["campaign"]],
    "day": ["date billing_date report_date"],
    "spend": ["cost media_cost total_cost amount_spent spent total_spend", "amount charge billed"],
}
_MONEY_UNITS = {"cpm": "cpm", "micro": "micros", "micros": "micros", "nanos": "nanos", "cents": "cents"}
_TIME_UNITS = {"s": "s", "sec": "s", "seconds": "s", "ms": "ms", "millis": "ms", "us": "us", "micros": "us"}
_TIME_UNITS |= {"ns": "ns", "nanos": "ns"}
_FILLERS = {"usd", "eur", "gbp", "in", "utc", "epoch", "unix"}
_SUGGESTED = 6


class Guess(NamedTuple):
    column: str
    unit: str | None


def all_names(aliases: Aliases) -> set[str]:
    return {*aliases, *(name for groups in aliases.values() for group in groups for name in group.split())}


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200]).casefold())


def stem_and_unit(ours: str, name: str) -> tuple[str, str | None]:
    """For `bid`, "BidPriceMicrosUSD" is "bidprice" in micros."""
    units = _TIME_UNITS if ours == "time" else _MONEY_UNITS if ours in MONEY else {}
    words = _words(name)
    spelled = "-".join(sorted({units[word] for word in words if word in units}))
    stem = "".join(word for word in words if word not in units and not (units and word in _FILLERS))
    if not stem or spelled not in ("", "cpm-micros", *units.values()):
        return "".join(words), None
    return stem, spelled or None


def guesses(header: Sequence[str], ours: str, aliases: Aliases, taken: Collection[str]) -> list[Guess]:
    """The columns that fit our name best: none, one, or several that fit equally."""
    stems = {name: stem_and_unit(ours, name) for name in header if column_key(name) not in taken}
    for group in (ours, *aliases[ours]):
        keys = set(map(column_key, group.split()))
        if found := [Guess(name, unit) for name, (stem, unit) in stems.items() if stem in keys]:
            return found
    return []


def which(ours: str, found: Sequence[Guess]) -> str:
    names = [guess.column for guess in found]
    return f"{some_of(names)} could each be {ours}. Say which, as in --column {quote(f'{ours}={names[0]}')}."


def likely_columns(header: Sequence[str], wanted: str) -> str:
    """Every column of a narrow file, and of a wide one those most like `wanted`."""
    if len(header) <= 2 * _SUGGESTED:
        return f"Its columns are {some_of(header, 2 * _SUGGESTED)}."
    groups = {**LOG_NAMES, **INVOICE_NAMES, **TABLE_NAMES}.get(wanted, ())
    models = [column_key(name) for name in (wanted, *" ".join(groups).split())]

    def likeness(name: str) -> float:
        key = column_key(name[:100])
        return max((model in key) + SequenceMatcher(None, key, model).ratio() for model in models)

    best = sorted(header, key=likeness, reverse=True)[:_SUGGESTED]
    return f"Of its {len(header):,} columns, the likeliest are {some_of(best, _SUGGESTED)}."
