"""Input that is read whole: JSON and TOML."""

import json
import re
import tomllib
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from pacer._support.text import quote, some_of
from replay.errors import LogError
from replay.logs.files.nesting import Shape, name_of, table_of
from replay.logs.files.raw_table import Chunk, RawTable, column_key, first_line
from replay.logs.files.streams import NoTableError, Text

_WRAPPERS = ("campaigns", "campaign", "budgets", "lineitems", "agents")
_TOML_LINE = re.compile(r"""\s*(\[\[?[^\[\]]+\]\]?\s*(#|$)|([\w.\-]|"[^"]*"|'[^']*')+\s*=)""")


class Document(RawTable):
    line_word = "entry"

    def __init__(self, text: Text, kind: str, content: Any, known: Collection[str]) -> None:
        self._text, self._ignored, keys = text, list[str](), {column_key(name) for name in known}
        if kind == "TOML" and (dotted := _split_name(content, keys)):
            self.doubt = (
                f"TOML reads the dot in {quote(dotted)} as a level. If that is one campaign's name, put it in quotes, "
                'as in [campaigns."example.com"]. If not, put the campaigns under [campaigns].'
            )
        records = self._records(content, keys)
        if not all(isinstance(record, dict) for record in records):
            raise NoTableError(f"{text.name} is {kind}, but not a list of objects or a table of campaigns.")
        if not any(records):
            raise NoTableError(f"{text.name} has no rows.")
        self._rows, self._shape = dict(enumerate(records, 1)), Shape()
        for record in records:
            self._shape.add_object(record)
        self._shape.check_size(text.name)
        self.name, self.kind = text.name, text.describe(kind)
        self.header = list(map(name_of, self._shape.columns()))

    def chunks(self, wanted: Collection[int], floats: Collection[int]) -> Iterator[Chunk]:
        yield table_of(self.name, self._rows, self._shape, wanted)

    @property
    def guessed_encoding(self) -> bool:
        return bool(self._text.guessed_line)

    def remarks(self) -> list[str]:
        ignored = f"ignoring {some_of(self._ignored)}, outside the table."
        return self._text.remarks() + [ignored] * bool(self._ignored)

    def _records(self, content: Any, known: set[str]) -> list[Any]:
        """A list of rows, a dict of columns, or a dict by campaign of rows or budgets; bare, or under one key."""
        if not isinstance(content, dict):
            return content if isinstance(content, list) else [content]
        nested = [key for key, inner in content.items() if isinstance(inner, dict | list)]
        tables = [key for key in nested if _holds_rows(key, content[key])]
        if len(tables) == 1:
            self._ignored += [key for key in content if key != tables[0]]
            return self._records(content[tables[0]], known)
        if len(known.intersection(map(column_key, content))) >= 2:
            columns = list(content.values())
            if all(isinstance(cells, list) and len(cells) == len(columns[0]) for cells in columns):
                return [dict(zip(content, cells, strict=True)) for cells in zip(*columns, strict=True)]
            return [content]
        return [
            {"campaign": key, **(inner if isinstance(inner, dict) else {"budget": inner})}
            for key, inner in content.items()
        ]


def _split_name(content: dict[str, Any], known: set[str]) -> str | None:
    """What looks like a campaign's name with a dot and no quotes, as in [example.com] or example.com = 500."""
    for name, row in content.items():
        if not isinstance(row, dict):
            continue
        if column_key(name) in _WRAPPERS:
            if dotted := _split_name(
                {key: inner for key, inner in row.items() if column_key(key) not in _WRAPPERS}, known
            ):
                return dotted
        elif parts := [
            key for key, inner in row.items() if isinstance(inner, dict) and column_key(key) != "flight"
        ]:
            if any(known.intersection(map(column_key, row[part])) for part in parts):
                return f"{name}.{parts[0]}"
        elif (
            len(row) == 1
            and not known.intersection(map(column_key, row))
            and re.fullmatch(r"[a-z]{2,3}|\d+", *row)
        ):
            return f"{name}.{next(iter(row))}"
    return None


def _holds_rows(key: str, inner: dict[str, Any] | list[Any]) -> bool:
    cells = list(inner.values() if isinstance(inner, dict) else inner)
    return column_key(key) in ("campaigns", "budgets") or (
        bool(cells) and all(isinstance(c, dict) for c in cells)
    )


def open_json(text: Text, known: Collection[str]) -> RawTable:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, cell in pairs:
            if key in found:
                raise LogError(f"{text.name}: {quote(key)} is listed twice in one object. Remove one.")
            found[key] = cell
        return found

    source = re.sub(r"(?m)^[ \t]*(//|```).*", "", text.whole())
    try:
        return Document(text, "JSON", json.loads(source, object_pairs_hook=without_repeats), known)
    except LogError:
        raise
    except (ValueError, RecursionError) as error:
        raise LogError(f"{text.name} is cut off or is not valid JSON: {first_line(error)}.") from error


def looks_like_toml(lines: Sequence[str]) -> bool:
    """A title may look like TOML, and so may Excel's sep=; but then the next lines do not."""
    fits = [bool(_TOML_LINE.match(line)) for line in lines]
    return (
        bool(fits)
        and fits[0]
        and (2 * sum(fits) > len(fits) or lines[0].partition("#")[0].rstrip().endswith("["))
    )


def open_toml(text: Text, known: Collection[str]) -> RawTable:
    try:
        return Document(text, "TOML", tomllib.loads(re.sub(r"(?m)^```.*", "", text.whole())), known)
    except LogError:
        raise
    except (ValueError, RecursionError) as error:
        raise LogError(f"{text.name} is cut off or is not valid TOML: {first_line(error)}.") from error
