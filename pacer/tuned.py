"""The TOML file of settings that `pacer tune` writes. docs/studies.md shows one."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from pacer._support.files import replacing
from pacer.errors import PacerError

VERSION = 1

_MAX_BYTES = 1_000_000
_NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class ConfigFileError(PacerError, ValueError):
    """A config file that is missing or damaged, that a newer release wrote, or that lacks what was asked for."""


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class _Rule(_Strict):
    """Only settings that depend on neither the currency nor a campaign's size, so that one file suits all."""

    step_scale: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    initial_multiplier: _NonNegative | None = None
    optimism: Annotated[float, Field(ge=0, le=0.5)] | None = None
    integral_gain: _NonNegative | None = None
    derivative_gain: _NonNegative | None = None


TUNED = ("algorithm", "step_size", *_Rule.model_fields)
"""The settings that such a file gives, or takes the place of."""


class _Auction(_Strict):
    best: str
    rules: dict[str, _Rule]


class _File(_Strict):
    version: int
    auctions: dict[str, _Auction]


def read_settings(
    path: str | os.PathLike[str], auction: str = "second-price", algorithm: str | None = None
) -> dict[str, Any]:
    """`AgentConfig` keywords, `algorithm` among them: for the rule named, or else the best for that format."""
    formats = _read(Path(path)).auctions
    if auction not in formats:
        raise ConfigFileError(
            f"{path} has no settings for {auction!r} auctions, only for {list(formats)}. "
            "Run pacer tune with that --auction."
        )
    rules, rule = formats[auction].rules, algorithm or formats[auction].best
    if rule not in rules:
        raise ConfigFileError(
            f"{path} has no settings for {rule!r} in {auction} auctions, only for {list(rules)}. "
            "Choose among those, or run pacer tune with that --algorithm."
        )
    return {"algorithm": rule, **rules[rule].model_dump(exclude_none=True)}


def write_settings(
    path: Path, settings: Mapping[str, Mapping[str, Mapping[str, float]]], best: Mapping[str, str]
) -> None:
    """`settings` is by auction format and rule, and `best` names a rule for each format."""
    lines = ["# Written by pacer tune.", f"version = {VERSION}"]
    for auction, rules in settings.items():
        lines += ["", f"[auctions.{auction}]", f'best = "{best[auction]}"']
        for rule, own in rules.items():
            lines += ["", f"[auctions.{auction}.rules.{rule}]"]
            lines += [f"{name} = {float(number)!r}" for name, number in own.items()]
    try:
        with replacing(path) as scratch:
            scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")
    except OSError as error:
        raise ConfigFileError(f"Cannot write {path}: {error.strerror}.") from None


def is_config(path: Path) -> bool:
    try:
        _read(path)
    except ConfigFileError:
        return False
    return True


def _read(path: Path) -> _File:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
        if len(content) > _MAX_BYTES:
            raise ValueError("it is far too large")
        document = tomllib.loads(content.decode("utf-8-sig"))
    except OSError as error:
        raise ConfigFileError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise ConfigFileError(f"{path} is not a TOML file from pacer tune: {error}.") from None
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ConfigFileError(
            f"{path} is not a config from pacer tune: it needs a line `version = {VERSION}`."
        )
    if version > VERSION:
        raise ConfigFileError(
            f"{path} is of version {version}, and this release reads up to {VERSION}. Upgrade budget-pacer."
        )
    try:
        return _File.model_validate(document)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(str(part) for part in first["loc"])
        problem = "no such key is known" if first["type"] == "extra_forbidden" else first["msg"].lower()
        raise ConfigFileError(f"{path}, key {key!r}: {problem}.") from None
