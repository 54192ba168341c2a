"""What `tune`, `compare` and `study` return.

In every frame, `auction` is the format, such as "second-price", and `algorithm` is the rule. A figure that cannot
be had, such as the slope through one point, is null and never NaN.
"""

import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from pacer.tuned import write_settings
from replay.errors import SettingsError
from replay.frames import Tables, write_deployment
from replay.results import ReplayResult, gains

SIGNIFICANCE = 0.05

MEASURES = {
    "spend": 0,
    "value": 1,
    "value_regret": -1,
    "utility_regret": -1,
    "liquid_welfare": 1,
    "welfare_share": 1,
    "plan_distance": -1,
}
"""What `compare` measures: 1 where more is better, -1 where less is, and 0 where neither is."""

Settings = dict[str, dict[str, dict[str, Any]]]
"""Agent settings by auction format, then by rule."""


@dataclass(frozen=True)
class Scope:
    """What was run."""

    auctions: int
    """In the log as it was given."""
    campaigns: int
    seed: int
    config: str | None
    """The file of tuned settings, or None where the rules ran on their defaults."""
    settings: Settings
    """What each rule ran with, beyond its defaults. Its keys list the formats and rules in order."""
    outside_prices: bool
    """Market prices or floors apply. The optimum ignores them, so half of it is not promised."""
    seconds: float
    _incomplete: str | None = field(default=None, repr=False)
    """What the log is known to lack, for the report and the JSON."""


class _Tables(Tables):
    scope: Scope

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        scope, tables = asdict(self.scope), {name: rows.to_dicts() for name, rows in self.tables().items()}
        incomplete = scope.pop("_incomplete")
        return {"scope": scope, **tables, "incomplete": incomplete}


@dataclass(frozen=True, eq=False)
class TuneResult(_Tables):
    """A score is the value won ÷ the value of the best fixed multipliers, each summed over the paced campaigns."""

    best: pl.DataFrame
    """A row for each `auction` and `algorithm`: a column for each setting (null where it is not the rule's),
    `tuning_score`, `held_out_score`, `default_score` (held out too), `edge` (the settings that lie at an end of
    their grid, or null) and `chosen` (the rule that `advice` leaves you with)."""
    grid: pl.DataFrame = field(repr=False)
    """A row for each candidate: `auction`, `algorithm`, the settings and `tuning_score`."""
    scope: Scope
    """Its `settings` are those that `write` saves."""
    held_out: float
    """The share of the auctions that was kept for scoring."""
    deployments: dict[str, pl.DataFrame] = field(default_factory=dict, repr=False)
    """By auction format: each paced campaign's settings as advised, with a warm start from the whole log."""
    advice: pl.DataFrame = field(default_factory=pl.DataFrame)
    """A row for each `auction`. `change` is false for "keep what you have", and `algorithm` is the rule to run.
    `candidate` is the best rule in tuning, and `gain` is its held-out score less the `present_score`. `noise` is the
    gain's standard error, or null where the gain is too small to be worth a test."""

    def tables(self) -> dict[str, pl.DataFrame]:
        return {"best": self.best, "grid": self.grid, "advice": self.advice}

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"held_out": self.held_out}

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the config that `--config` and `AgentConfig.from_file` load."""
        rules = self.advice if len(self.advice) else self.best.filter("chosen")
        chosen = dict(rules.select("auction", "algorithm").iter_rows())
        write_settings(Path(path), self.scope.settings, chosen)

    def write_settings(self, path: str | os.PathLike[str], auction: str | None = None) -> None:
        """Write one format's `deployments` as a CSV or Parquet table for `pacer apply`."""
        if auction not in self.deployments and (auction is not None or len(self.deployments) != 1):
            raise SettingsError(
                f"Say which auction format the settings are for: {', '.join(self.deployments)}."
            )
        write_deployment(self.deployments[auction or next(iter(self.deployments))], path)


@dataclass(frozen=True, eq=False)
class CompareResult(_Tables):
    """The `MEASURES` are sums over the paced campaigns, and `plan_distance` is their mean, weighted by budget,
    without those that are `overfunded` in that run. Liquid welfare is the whole market's, and `welfare_share` is
    that ÷ the optimum's upper bound."""

    summary: pl.DataFrame
    """A row for each `auction`, `algorithm` and `measure`: `mean`, `standard_error`, and `top`, which says that no
    rule is significantly better (null for spend)."""
    differences: pl.DataFrame = field(repr=False)
    """A row for each `auction`, `measure` and pair `algorithm`, `other`: the mean `difference` (algorithm − other),
    its `standard_error`, the paired t-test's `p_value`, Holm's `adjusted_p_value` among the pairs of that format
    and measure, and `significant`, which says that the adjusted one is below 0.05."""
    runs: pl.DataFrame = field(repr=False)
    """A row for each `auction`, `algorithm` and `repeat`: `auctions`, `budget`, `best_value`, each of `MEASURES`,
    `optimum_lower` and `optimum_upper`."""
    examples: dict[tuple[str, str], ReplayResult] = field(repr=False)
    """The first repeat in full, by (auction, algorithm)."""
    scope: Scope
    repeats: int
    share: float
    """The chance that a subsample keeps an auction."""

    @property
    def against_logged(self) -> pl.DataFrame | None:
        """A row for each `auction` and `algorithm`: its gain on the logged bids in `value`, `spend`, `clicks` and
        `cost_per_click`, as shares. None where the log has no bids."""
        if "logged_value" not in self.runs.columns:
            return None
        names = ("value", "spend", "clicks")
        rows = [
            {"auction": row["auction"], "algorithm": row["algorithm"]}
            | gains(*({name: row[prefix + name] for name in names} for prefix in ("", "logged_")))
            for row in self.runs.group_by("auction", "algorithm", maintain_order=True).sum().to_dicts()
        ]
        return pl.DataFrame(rows, schema_overrides=dict.fromkeys([*names, "cost_per_click"], pl.Float64))

    def leaders(self, auction: str) -> list[str]:
        """The rules that no other beats significantly in value, the most value first. More than one is a tie."""
        rows = self.summary.filter(auction=auction, measure="value", top=True)
        return rows.sort("mean", descending=True, maintain_order=True)["algorithm"].to_list()

    def tables(self) -> dict[str, pl.DataFrame]:
        tables = {"summary": self.summary, "differences": self.differences, "runs": self.runs}
        return tables if (gain := self.against_logged) is None else tables | {"against_logged": gain}

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"repeats": self.repeats, "share": self.share}


@dataclass(frozen=True, eq=False)
class StudyResult(_Tables):
    fits: pl.DataFrame
    """ln regret = `intercept` + `slope` × ln auctions. A row for each `auction`, `algorithm` and `objective`
    ("value", and at second price "utility"), with the slope's `standard_error`, the `points` used, how many
    were `left_out` for a regret that is not positive, and `top`: the slope is not significantly above the lowest."""
    welfare: pl.DataFrame = field(repr=False)
    """A row for each `auction` and `algorithm`, over 95% subsamples of the log: the mean `liquid_welfare`, its
    `standard_error`, the means `optimum_lower` and `optimum_upper`, `welfare_share` (of the upper bound), its
    `share_standard_error`, and `top`, which says that no rule's welfare is significantly higher."""
    points: pl.DataFrame = field(repr=False)
    """A row for each `auction`, `algorithm`, `passes` (the paper's K) and paced `campaign`: its `auctions`,
    `budget`, `value_regret` and `utility_regret`."""
    scope: Scope
    repeats: int
    """How many subsamples stand behind `welfare`."""
    resumed: int = 0
    """How many runs were taken from a checkpoint."""

    def tables(self) -> dict[str, pl.DataFrame]:
        return {"fits": self.fits, "welfare": self.welfare, "points": self.points}

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"repeats": self.repeats, "resumed": self.resumed}
