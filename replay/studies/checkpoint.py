"""A study's finished runs, kept on disk so that an interrupted one resumes.

The file is a line of JSON, with the format's name and version, the study's fingerprint and the SHA-256 of the
rest, and then one JSON object of results by task.
"""

import hashlib
import json
import os
import time
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import numpy as np

from pacer._files import replacing
from replay.engine import _horizon
from replay.errors import SettingsError, warn
from replay.studies.testbed import Testbed

FORMAT, VERSION = "pacer-study", 1

_SAVE_SECONDS = 1.0
_KEEP_SECONDS = 14 * 86_400
_COLUMNS = ("campaign", "value", "bid", "click", "market_price", "floor", "time")


def fingerprint(testbed: Testbed, plan: object) -> str:
    """Covers all that decides a result: the auctions however they are batched, the settings, and the code."""
    digests = {name: hashlib.sha256() for name in ("sizes", *_COLUMNS)}
    for batch in testbed.log.batches():
        digests["sizes"].update(np.diff(batch.starts).data)
        for name in _COLUMNS:
            if (column := getattr(batch, name)) is not None:
                digests[name].update(np.ascontiguousarray(column).data)
    parts = [
        [digest.hexdigest() for digest in digests.values()],
        [testbed.log.campaign_ids, testbed.paced.tolist(), [sorted(names) for names in testbed.fixed], plan],
        [
            [kind, setup.auction.slots, list(setup.keeps_bids), [own.model_dump() for own in setup.configs]]
            for kind, setup in testbed.setups.items()
        ],
        [
            version("budget-pacer"),
            np.__version__,
            hashlib.sha256(Path(_horizon.__file__).read_bytes()).hexdigest(),
        ],
    ]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


class Checkpoint:
    """A context in which to `record` results. With no `path`, they last only as long as it does.

    A file of the user's is never replaced unless it is this study's, and it stays afterwards. An `automatic` one
    goes when the study ends, and trouble with it is only worth a warning.
    """

    def __init__(self, path: Path | None, fingerprint: str = "", automatic: bool = False) -> None:
        self._path, self._fingerprint, self._automatic = path, fingerprint, automatic
        self.results: dict[str, Any] = {}
        self._unsaved, self._save_at = False, time.monotonic() + _SAVE_SECONDS
        if path is None:
            return
        try:
            self.results = _load(path, fingerprint)
        except (FileNotFoundError, NotADirectoryError):
            if not automatic:
                self._save()  # finds a bad path before the work
        except (OSError, ValueError) as error:
            problem = f"cannot be read ({error.strerror})" if isinstance(error, OSError) else error
            if not automatic:
                raise SettingsError(f"The checkpoint {path} {problem}. Remove it, or name another.") from None
            warn(f"The checkpoint {path} {problem}, so the study starts over.")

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
        return cls(folder / f"{fingerprint[:32]}.checkpoint", fingerprint, automatic=True)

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
        header = {"format": FORMAT, "version": VERSION, "fingerprint": self._fingerprint, "sha256": digest}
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


def _load(path: Path, fingerprint: str) -> dict[str, Any]:
    with path.open("rb") as file:
        try:
            header = json.loads(file.readline(500))
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError("is damaged, or is not a checkpoint")
        if header.get("version") != VERSION:
            raise ValueError(f"is not of version {VERSION}, which this release reads")
        body = file.read()
    if header.get("sha256") != hashlib.sha256(body).hexdigest():
        raise ValueError("is damaged")
    if header.get("fingerprint") != fingerprint:
        raise ValueError("is from another log, other settings or another release")
    results: dict[str, Any] = json.loads(body)
    return results
