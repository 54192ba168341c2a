"""Which campaigns were badly paced, from when, and why; and which only had more budget than they could use."""

import numpy as np
import polars as pl

from pacer import AgentConfig
from pacer.config import RENEWING, is_paced, renewal_of
from replay.engine.simulation import Outcome, Setup
from replay.measures.regret import Hindsight

# A tenth of the budget off plan is trouble, and it is dated from when it was half of that.
_TROUBLE, _ONSET = 0.1, 0.05
_ROUNDING = 1e-6
_HELD_DOWN = 0.1  # a mean multiplier that takes about a tenth off the bids, as a tenth off plan is trouble

TROUBLES = {"over": "overspent", "under": "underspent", "early": "ran out early", "uneven": "spent unevenly"}
REASONS = {
    "late_bills": "Bills came after their holds had expired. Raise --hold-seconds.",
    "own_bids": "It kept its logged bids, or has a bidder of your own, so nothing paced it.",
    "limit": "Its limit on return held its bids down.",
    "supply": "Its auctions cost too little to use the budget, even at full value.",
    "outbid": "It could not spend the budget even at full value, since it mostly loses.",
    "holds": "Its money was held for open bids. Try --hold-fraction auto in pacer replay.",
    "too_low": "It bid too low for too long. Try another rule, or a tuned step.",
    "max_multiplier": "It needed a higher multiplier than its cap allows.",
    "too_high": "It bid too high for too long. Try a warm start, or a tuned step.",
    "market": "Its chances to buy came unevenly, or its step is too small to follow them.",
}
OVERFUNDED = pl.col("reason").is_in(["supply", "outbid"]).fill_null(False)
"""It has more budget than it could use even at full value. That is no fault of pacing, so it has no `trouble`."""


def diagnose(setup: Setup, outcome: Outcome, best: Hindsight) -> pl.DataFrame:
    """For each campaign: `trouble`, `reason`, and the `point` of the trace at which it began; else nulls.
    An overfunded campaign has only its `reason`."""
    totals, budgets, configs = outcome.totals, setup.budgets, setup.configs
    spend, planned = outcome.trace["spend"], outcome.trace["planned"]
    lead = (spend - planned) / np.where(budgets, budgets, np.inf)[:, None]
    at_running_out = np.minimum(np.searchsorted(outcome.stops, totals["ran_out_at"]), len(outcome.stops) - 1)
    over = totals["spend"] > budgets * (1 + _ROUNDING)
    under = totals["spend"] < budgets * (1 - _TROUBLE)
    early = (totals["ran_out_at"] > 0) & (lead[np.arange(len(lead)), at_running_out] > _TROUBLE)
    troubles = [over, under, early, np.abs(lead).max(axis=1) > _TROUBLE]
    for timing in troubles[2:]:  # only one that paces a budget of its own can be too fast or uneven
        timing &= configs.each(is_paced, bool) & (budgets >= configs.whole_budgets())
    troubled = np.any(troubles, axis=0)

    unpaced = np.array(setup.keeps_bids)
    unpaced[list(setup.bidders)] = True
    limits, caps, holds = setup.limits, configs.max_multipliers(), configs.each(_held_share)
    # However large the budget, pacing is at fault if it held the bids down and missed most of what there was to buy.
    missed = best.spend - totals["spend"] > np.maximum(_TROUBLE * budgets, totals["spend"])
    missed &= outcome.trace["multiplier"].mean(axis=1) > _HELD_DOWN
    slack = under & (best.multiplier == 0) & (best.spend < budgets * (1 - _ONSET)) & ~missed
    offered = _offered(setup, under)
    held = holds * offered / (1 + best.multiplier) * (setup.timing.bill_delay > 0)
    if setup.as_fleet:  # only one of an auction's candidates holds
        held *= setup.log.auctions / totals["auctions"].sum()
    reasons = [
        over,
        unpaced & ~slack,
        under & (totals["value"] <= (1 + _TROUBLE) * limits * totals["spend"]) & (limits > 0),
        slack & ((2 * totals["wins"] > totals["auctions"]) | (offered < budgets)),
        slack,
        under & (2 * held > budgets - totals["spend"]),
        under,
        caps < best.multiplier,
        early,
        troubled,
    ]
    strays = np.abs(lead) > _ONSET
    onset = np.where(strays.any(axis=1), strays.argmax(axis=1), len(outcome.stops) - 1)
    found = {
        "trouble": pl.Series(list(TROUBLES)).gather(np.argmax(troubles, axis=0)),
        "reason": pl.Series(list(REASONS)).gather(np.argmax(reasons, axis=0)),
        "point": onset,
    }
    off_plan = pl.DataFrame(found).select(pl.when(pl.Series(troubled)).then(pl.all()).name.keep())
    return off_plan.with_columns(pl.when(~OVERFUNDED).then(pl.col("trouble", "point")).name.keep())


def _held_share(config: AgentConfig) -> float:
    """Of all its bids, what is held at any one time."""
    if config.flight is None or config.flight.end is None or config.hold_fraction == "auto":
        return 0.0
    seconds = config.flight.end.timestamp() - config.flight.start.timestamp()
    if renewal := renewal_of(config):
        seconds = min(seconds, 86_400 * RENEWING[renewal])
    return config.hold_fraction * config.hold_seconds / seconds


def _offered(setup: Setup, wanted: np.ndarray) -> np.ndarray:
    """The value of all of each campaign's auctions. It takes a pass over the log, so only if any is `wanted`."""
    offered = np.zeros(len(wanted))
    for batch in setup.log.batches() if wanted.any() else ():
        offered += batch._columns.value_by_campaign()
    return offered
