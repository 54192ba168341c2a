"""The report's table of every campaign, with what `explorer.js` shows when one is opened."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from pacer._support.text import printable
from replay.logs.model import Floats
from replay.measures.diagnosis import REASONS, TROUBLES
from replay.measures.regret import SCALES
from replay.report.charts import Paths, money, ratio, share
from replay.report.page import Explorer, shortened
from replay.results import ReplayResult

ROWS = 100
"""Of a table, at one time."""
_POINTS = 60_000  # of a path, for all campaigns together, which keeps a page of thousands to a megabyte or so
_LEAST_POINTS, _MOST_POINTS = 8, 100
_LABELS = 4


def campaign_table(result: ReplayResult, paths: Paths, has_limits: bool) -> Explorer:
    campaigns, whole = result.campaigns, "{:,}".format
    columns: dict[str, tuple[str, Callable[[Any], str]]] = {
        "campaign": ("campaign", lambda name: printable(shortened(name))),
        "algorithm": ("rule", str),
        "trouble": ("trouble", lambda trouble: TROUBLES.get(trouble, "–")),
        "reason": ("why", lambda reason: reason or "–"),
        "budget": ("budget", money),
        "spend": ("spend", money),
        "plan_distance": ("off plan", share),
        "ran_out_at": ("ran out at", lambda auction: share(auction, result.market.auctions)),
        "auctions": ("auctions", whole),
        "wins": ("wins", whole),
        **({"clicks": ("clicks", whole)} if campaigns["clicks"].sum() else {}),
        "value": ("value", money),
        **({"logged_value": ("logged value", money)} if "logged_value" in campaigns.columns else {}),
        "value_regret": ("value regret", money),
        "utility_regret": ("utility regret", money),
        "marginal_return": ("at margin", ratio),
        "multiplier": ("last μ", ratio),
        "steady_multiplier": ("steady μ", ratio),
        "best_multiplier": ("best μ", ratio),
    }
    if has_limits:
        columns |= {
            "return_on_spend": ("return", ratio),
            "min_return_on_spend": ("limit", ratio),
            "spend_over_limit": ("spend over", money),
        }
    order = np.argsort(-campaigns["spend"].to_numpy(), kind="stable")
    cells = [list(map(show, campaigns[name].gather(order).to_list())) for name, (_, show) in columns.items()]
    header, rows = [label for label, _ in columns.values()], list(zip(*cells, strict=True))

    points = min(max(_POINTS // len(order), _LEAST_POINTS), _MOST_POINTS, len(paths.x))
    kept = np.linspace(len(paths.x) - 1, 0, points).round().astype(int)[::-1]
    budgets, values = (
        campaigns["budget"].to_numpy(),
        result.curves["value"].to_numpy().reshape(len(order), -1),
    )
    multipliers = pl.Series(paths.multiplier[:, kept][order].ravel().clip(0, 1e150)).round_sig_figs(3)

    def permille(parts: Floats, wholes: Floats) -> Any:
        return (
            (1000 * parts / np.where(wholes, wholes, np.inf)[:, None])
            .clip(0, 1e9)
            .round()
            .astype(int)[order]
            .tolist()
        )

    content = {
        "header": header,
        "rows": rows,
        "labels": _LABELS,
        "reasons": REASONS,
        "reasonAt": header.index("why"),
        "x": paths.x[kept].tolist(),
        "ends": [paths.label(at) for at in (0, -1)],
        "spend": permille(paths.spend[:, kept], budgets),
        "planned": permille(paths.planned[:, kept], budgets),
        "multiplier": multipliers.to_numpy().reshape(len(order), -1).tolist(),
        "scales": SCALES,
        "curve": permille(values, values[:, SCALES.index(1.0)]),
    }
    caption = "Click a heading to sort, or a name to open that campaign. --export has every column."
    return Explorer("By spend", caption, header, rows[:ROWS], _LABELS, content)
