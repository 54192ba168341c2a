"""What a replay says beyond its totals: the troubles, the gain on the logged bids, the curves, and what to deploy."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from pacer import AgentConfig
from pacer.config import BUDGETS, renewal_of
from pacer.rules import RULES
from replay.engine.simulation import Outcome, Setup, simulate
from replay.measures.diagnosis import diagnose
from replay.measures.regret import SCALES, Hindsight

_TIED = 1.1  # far more than one auction's worth, in any campaign whose share of the best means much
# They have no place in a table for a live service: its money and dates are its own, and a replay made up the rest.
_NOT_DEPLOYED = {*BUDGETS, "horizon", "flight", "campaign", "seed", "group", "is_group"}


def moments(setup: Setup, outcome: Outcome) -> pl.Series:
    """The time of each point of the trace, on clock time."""
    micros = pl.Series((outcome.times * 1e6).round().astype(np.int64))
    return micros.cast(pl.Datetime("us", "UTC")).dt.convert_time_zone(setup.timing.timezone)


def answer_columns(setup: Setup, outcome: Outcome, best: Hindsight) -> dict[str, Any]:
    found, one = diagnose(setup, outcome, best), SCALES.index(1.0)
    now, next_up, more = (best.curves[:, at] for at in (one, one + 1, SCALES.index(1.2)))
    columns: dict[str, Any] = {
        "trouble": found["trouble"],
        "reason": found["reason"],
        "trouble_from": pl.Series(outcome.stops).gather(found["point"]),
        "marginal_return": pl.Series(next_up - now)
        / pl.Series((SCALES[one + 1] - 1) * setup.budgets).replace(0, None),
        "value_of_20_percent_more": more - now,
        "tied": now > _TIED * best.best(0),
    }
    if setup.timing.clock:
        columns["trouble_time"] = moments(setup, outcome).gather(found["point"])
    if outcome.estimated_spend is not None:
        columns["estimated_spend"] = outcome.estimated_spend
    if setup.log.has_bids and (setup.bidders or not setup.keeps_bids.all()):
        logged = simulate(replace(setup, keeps_bids=np.ones_like(setup.keeps_bids), bidders={}), 1).totals
        columns |= {f"logged_{name}": logged[name] for name in ("wins", "clicks", "spend", "value")}
    return columns


def curves_of(setup: Setup, best: Hindsight) -> pl.DataFrame:
    ids, scales = pl.Series(setup.log.campaign_ids, dtype=pl.String), np.array(SCALES)
    return pl.DataFrame(
        {
            "campaign": ids.gather(np.arange(len(ids)).repeat(len(scales))),
            "scale": np.tile(scales, len(ids)),
            "budget": np.outer(setup.budgets, scales).ravel(),
            "value": best.curves.ravel(),
        }
    )


def deployment(setup: Setup, outcome: Outcome) -> pl.DataFrame:
    """A row for each campaign that ran a rule. A setting is a column if it is the rule's, or if any campaign has it."""
    unpaced = setup.keeps_bids | (setup.configs.whole_budgets() == 0)
    unpaced[list(setup.bidders)] = True
    paced = np.flatnonzero(~unpaced)
    kinds, kind = np.unique(setup.configs.kind[paced], return_inverse=True)
    configs = [setup.configs.kinds[index] for index in kinds]
    given = {"algorithm", "step_scale", "step_size"}.union(*(config.model_fields_set for config in configs))
    given |= {name for rule in {config.algorithm for config in configs} for name in RULES[rule].settings}
    columns = {
        name: pl.Series([getattr(config, name) for config in configs], strict=False).gather(kind)
        for name in AgentConfig.model_fields
        if name in given - _NOT_DEPLOYED - {"initial_multiplier"}
    }
    ids = pl.Series(setup.log.campaign_ids, dtype=pl.String).gather(paced)
    # A live member with only a total may have no flight, and would then refuse a warm start.
    may_start = np.array([config.group is None or renewal_of(config) is not None for config in configs], bool)
    starts = np.where(may_start[kind], outcome.totals["steady_multiplier"][paced], 0.0)
    return pl.DataFrame({"campaign": ids, **columns, "initial_multiplier": starts})
