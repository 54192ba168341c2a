"""Names that are one another's misspellings, as 12.0 is of 12 once a spreadsheet has saved it."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable

from pacer._support.text import quote
from replay.errors import SettingsError, warn


def respelled(name: str) -> str:
    """12 for 12.0, and 12.0 for 12."""
    whole = re.fullmatch(r"(-?[0-9]+)([.,]0+)?", name)
    return name if not whole else whole[1] if whole[2] else f"{name}.0"


def _plain(name: str) -> str:
    """Without what no reader of a table keeps."""
    name = unicodedata.normalize("NFC", name.strip())
    return re.sub(r"^(-?[0-9]+)[.,]0{1,2}$", r"\1", name)


def _likeness(name: str) -> str:
    """Without letter case, spacing, quotes, or a number's leading and trailing zeros and its separators."""
    text = "".join(unicodedata.normalize("NFKC", _plain(name)).casefold().split()).strip("'\"=")
    if re.fullmatch(r"\d{1,3}(?:([,.])\d{3})(?:\1\d{3})*", text):
        text = re.sub(r"\D", "", text)
    elif re.fullmatch(r"\d+\.\d+", text):
        text = text.rstrip("0").rstrip(".")
    return text.lstrip("0") if re.fullmatch(r"[\d.]+", text) else text


def by_likeness(names: Iterable[str]) -> dict[str, list[str]]:
    alike = defaultdict(list)
    for name in names:
        alike[_likeness(name)].append(name)
    return alike


def stored_spellings(table: str, listed: Collection[str], stored: Collection[str]) -> dict[str, str]:
    """The stored name for each listed one that can only mean it."""
    own, meant = set(listed), {}
    new = own.difference(stored)
    alike = by_likeness(stored if new else ())
    for name in new:
        same = [twin for twin in alike.get(_likeness(name), ()) if _plain(twin) == _plain(name)]
        if len(same) == 1 and same[0] not in own:
            meant[name] = same[0]
    if meant:
        warn(f"{table}: taking names such as {quote(min(meant))} for the store's {quote(meant[min(meant)])}.")
    return meant


def check_new_names(
    table: str, listed: Collection[str], stored: Collection[str], exists: Callable[[str], bool]
) -> None:
    """A new campaign must not be a slip for another. `exists` tells a stored one from one that has been deleted."""
    own, known = set(listed), set(stored)
    if len(own) < len(listed):
        twice = next(name for name, count in Counter(listed).items() if count > 1)
        raise SettingsError(f"{table} has two spellings of {quote(twice)}. Keep one row.")
    new = [name for name in listed if name not in known]
    alike = by_likeness(own | known if new else ())
    for name in new:
        for twin in alike[_likeness(name)]:
            if twin == name or not (twin in own or exists(twin)):
                continue
            if _plain(twin) == _plain(name):
                raise SettingsError(
                    f"{table} has {quote(name)} beside {quote(twin)}, which are one name. Keep one row."
                )
            if twin not in own:
                raise SettingsError(
                    f"{table} would make {quote(name)}, and the store has {quote(twin)}. Spell it as the store does, "
                    "or list both if they are two campaigns."
                )
            if twin in known or twin < name:
                warn(f"{table}: {quote(name)} and {quote(twin)} are taken for two campaigns.")
    if floats := [name for name in new if _plain(name) != name and name[-1] == "0"]:
        warn(
            f"{table}: names such as {quote(floats[0])} look like numbers saved as floats, and are made as they stand."
        )
