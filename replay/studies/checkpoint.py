"""A study's finished runs, kept on disk so that an interrupted one resumes.

The file is a line of JSON, with the format's name and version, the fingerprints of the study and of the code, and
the SHA-256 of the rest; and then one JSON object of results by task. Version 1 had one fingerprint for both.
"""

import hashlib
import json
import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.machinery import all_suffixes
from pathlib import Path
from typing import Any, Self

import numpy as np

import pacer
from pacer._support.files import replacing
from replay.errors import SettingsError, warn
from replay.studies.testbed import Testbed

FORMAT, VERSION = "pacer-study", 2

_SAVE_SECONDS = 1.0
_KEEP_SECONDS = 14 * 86_400
_COLUMNS = ("campaign", "value", "bid", "click", "market_price", "floor", "time")


def fingerprint(testbed: Testbed, plan: object) -> str:
    """Covers the auctions however they are batched, and the settings."""
    digests = {name: hashlib.sha256() for name in ("sizes", *_COLUMNS)}
    for batch in testbed.log.batches():
        digests["sizes"].update(np.diff(batch.starts).data)
        for name in _COLUMNS:
            if (column := getattr(batch, name)) is not None:
                digests[name].update(np.ascontiguousarray(column).data)
        if batch.own_floor is not None:
            digests["floor"].update(np.ascontiguousarray(batch.own_floor).data)
    parts = [
        [digest.hexdigest() for digest in digests.values()],
        [testbed.log.campaign_ids, testbed.paced.tolist(), [sorted(names) for names in testbed.fixed], plan],
        [
            [
                kind,
                setup.auction.slots,
                setup.keeps_bids.tolist(),
                [own.model_dump(exclude_defaults=True) for own in setup.configs],
                *([] if setup.seats is None else [setup.seats.tolist()]),
            ]
            for kind, setup in testbed.setups.items()
        ],
    ]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def with_feedback(fingerprint: str, testbed: Testbed) -> str:
    """`fingerprint` must stay as releases have stored it, and it does not cover the feedback."""
    feedback = sorted({setup.auction.feedback for setup in testbed.setups.values()} - {"all"})
    return hashlib.sha256(f"{fingerprint} {feedback}".encode()).hexdigest() if feedback else fingerprint


@cache
def code_fingerprint() -> str:
    """Covers every module, compiled or not, but those that only show results."""
    digest, suffixes = hashlib.sha256(np.__version__.encode()), tuple(all_suffixes())
    for package in (Path(pacer.__file__).parent, Path(__file__).parents[1]):
        for path in sorted(package.rglob("*")):
            shown_only = not {"__pycache__", "report", "cli"}.isdisjoint(path.relative_to(package).parts)
            if path.name.endswith(suffixes) and not shown_only:
                digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


class Checkpoint:
    """A context in which to `record` results. With no `path`, they last only as long as it does.

    A file of the user's is never replaced unless it is this study's, and it stays afterwards. An `automatic` one
    goes when the study ends, and trouble with it is only worth a warning. Runs that other code saved
    are kept only if `still_hold` says so of them, and so are those under a `looser` fingerprint.
    """

    def __init__(
        self,
        path: Path | None,
        fingerprint: str = "",
        automatic: bool = False,
        still_hold: Callable[[dict[str, Any]], bool] = lambda results: False,
        looser: str | None = None,
    ) -> None:
        self._path, self._fingerprint, self._automatic = path, fingerprint, automatic
        self.results: dict[str, Any] = {}
        self._unsaved, self._save_at = False, time.monotonic() + _SAVE_SECONDS
        if path is None:
            return
        try:
            results, same_code = _load(path, fingerprint, looser or fingerprint)
        except (FileNotFoundError, NotADirectoryError):
            if not automatic:
                self._save()  # finds a bad path before the work
        except (OSError, ValueError) as error:
            problem = f"cannot be read ({error.strerror})" if isinstance(error, OSError) else error
            if not automatic:
                raise SettingsError(f"The checkpoint {path} {problem}. Remove it, or name another.") from None
            warn(f"The checkpoint {path} {problem}, so the study starts over.")
        else:
            if not same_code and results:
                if not still_hold(results):
                    raise SettingsError(
                        f"The checkpoint {path} is from another log, other settings, or a release that gives other "
                        "results. Remove it, or name another."
                    )
                warn(
                    f"The checkpoint {path} is from another release. A sample of its runs agrees, so all are kept."
                )
            self.results, self._unsaved = results, not same_code

    @classmethod
    def in_cache(cls, fingerprint: str) -> Self:
        try:
            cache = (
                os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
            )
        except RuntimeError:
            warn(
                "There is no home folder for a checkpoint. To be able to resume, name one with --checkpoint."
            )
            return cls(None)
        folder = Path(cache) / "pacer" / "studies"
        with suppress(OSError):
            for old in folder.glob("*.checkpoint*"):
                if old.stat().st_mtime < time.time() - _KEEP_SECONDS:
                    old.unlink()
        return cls(
            folder / f"{fingerprint[:16]}{code_fingerprint()[:16]}.checkpoint", fingerprint, automatic=True
        )

    def record(self, name: str, result: Any) -> None:
        self.results[name], self._unsaved = result, True
        if (started := time.monotonic()) >= self._save_at:
            self._save()
            # A large file is written less often, so that saving stays a small share of the time.
            self._save_at = started + max(_SAVE_SECONDS, 20 * (time.monotonic() - started))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure is None and self._automatic and self._path is not None:
            with suppress(OSError):
                self._path.unlink()
        elif self._unsaved:
            self._save()

    def _save(self) -> None:
        if self._path is None:
            return
        body = json.dumps(self.results).encode() + b"\n"
        digest = hashlib.sha256(body).hexdigest()
        header = {
            "format": FORMAT,
            "version": VERSION,
            "study": self._fingerprint,
            "code": code_fingerprint(),
            "sha256": digest,
        }
        try:
            if self._automatic:
                self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            with replacing(self._path) as scratch:
                scratch.write_bytes(json.dumps(header).encode() + b"\n" + body)
            self._unsaved = False
        except OSError as error:
            problem = f"Cannot write the checkpoint {self._path}: {error.strerror}."
            if not self.results:
                raise SettingsError(problem) from None
            warn(f"{problem} The study goes on, but its progress is not saved.")
            self._path = None


def _load(path: Path, fingerprint: str, looser: str) -> tuple[dict[str, Any], bool]:
    """The results, and whether this very code wrote them for this very study."""
    with path.open("rb") as file:
        try:
            header = json.loads(file.readline(500))
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError("is damaged, or is not a checkpoint")
        if header.get("version") not in range(1, VERSION + 1):
            raise ValueError(f"is of a version that this release cannot read: it reads up to {VERSION}")
        body = file.read()
    if header.get("sha256") != hashlib.sha256(body).hexdigest():
        raise ValueError("is damaged")
    if header["version"] > 1 and header.get("study") not in (fingerprint, looser):
        raise ValueError("is from another log, other settings or another seed")
    results: dict[str, Any] = json.loads(body)
    return results, (header.get("code"), header.get("study")) == (code_fingerprint(), fingerprint)
