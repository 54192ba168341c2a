"""Writes a log as native Parquet. What the native columns cannot hold goes in the file's metadata."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import polars as pl
from polars.io.plugins import register_io_source
from pydantic import BaseModel, Field, NonNegativeInt, ValidationError

from replay.auction import AuctionKind
from replay.errors import LogError, SettingsError
from replay.logs.files.frames import Parquet
from replay.logs.files.raw_table import RawTable, first_line
from replay.logs.model import AuctionLog, Floats
from replay.logs.storage.large import LargeLog
from replay.logs.storage.writer import writing

_KEY = "pacer.v1"
_ByCampaign = dict[str, Annotated[float, Field(ge=0, allow_inf_nan=False)]]


class Notes(BaseModel):
    rows: int
    auctions: int
    logged_spend: _ByCampaign | None
    logged_budgets: _ByCampaign | None
    logged_auction: AuctionKind | None
    # Older files have neither of these, and older releases ignore them.
    from_fleet: bool | None = None
    lacks: dict[str, NonNegativeInt] = {}


def write_parquet(log: AuctionLog | LargeLog, path: Path) -> None:
    def by_campaign(amounts: Floats | None) -> dict[str, float] | None:
        return None if amounts is None else dict(zip(log.campaign_ids, amounts.tolist(), strict=True))

    def frames(*_: Any) -> Iterator[pl.DataFrame]:
        done = 0
        for batch in log.batches():
            yield batch.to_frame().with_columns(pl.col("auction") + done)
            done += batch.auctions

    notes = Notes.model_validate(
        {
            "rows": log.rows,
            "auctions": log.auctions,
            "logged_spend": by_campaign(log.logged_spend),
            "logged_budgets": by_campaign(log.logged_budgets),
            "logged_auction": log.logged_auction,
            "from_fleet": log.from_fleet,
            "lacks": log._lacks or {},
        }
    )
    rows = (
        log.to_frame().lazy()
        if isinstance(log, AuctionLog)
        else register_io_source(frames, schema=next(frames()).schema)
    )
    with writing(path) as scratch:
        try:
            rows.sink_parquet(scratch, metadata={_KEY: notes.model_dump_json()})
        except pl.exceptions.PolarsError as error:
            raise SettingsError(f"Cannot write {path}: {first_line(error)}.") from error


def notes_of(raw: RawTable) -> Notes | None:
    """None too if another program has since added or removed rows, and kept the metadata."""
    if not isinstance(raw, Parquet) or _KEY not in raw.metadata:
        return None
    try:
        notes = Notes.model_validate_json(raw.metadata[_KEY])
    except ValidationError:
        raise LogError(f"{raw.name} has damaged metadata. Convert its source again.") from None
    return notes if notes.rows == raw.rows and raw.schema.get("auction") == pl.Int64 else None


def with_notes(log: AuctionLog | LargeLog, raw_tables: Sequence[RawTable]) -> AuctionLog | LargeLog:
    """Restores what every one of the files has noted. Amounts add up over the files."""
    notes = [each for each in map(notes_of, raw_tables) if each]
    if len(notes) < len(raw_tables):
        return log
    facts: dict[str, Any] = {}
    for name in ("logged_spend", "logged_budgets"):
        amounts = [getattr(each, name) for each in notes]
        if None not in amounts and set().union(*amounts) >= set(log.campaign_ids):
            facts[name] = np.array([sum(own.get(key, 0.0) for own in amounts) for key in log.campaign_ids])
    if len({each.logged_auction for each in notes}) == 1:
        facts["logged_auction"] = notes[0].logged_auction
    return replace(log, **facts)
