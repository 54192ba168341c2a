"""The readers against a plain reference, at any size of batch, and on damaged input."""

import contextlib
import csv
import io
import json
import pickle
import warnings

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import replay
from replay import LargeLog, LogError, ReplayWarning
from replay.logs.files._split import split
from tests.support.files import rows, shrink

IDS = st.sampled_from(
    ["1", "2", "01", "-1", "a", "a b", "é", 'x"y', "p,q", "r;s", "t\nu", "1" * 20, "1" * 19 + "2"]
)
AMOUNTS = st.one_of(
    st.integers(0, 4).map(float), st.floats(0, 1e9), st.integers(0, 10**9).map(lambda n: n / 100)
)
ROWS = st.lists(st.tuples(IDS, IDS, AMOUNTS, AMOUNTS, st.integers(0, 3)), min_size=1, max_size=14)
NAMES = ("auction", "campaign", "value", "floor", "time")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "log"


def expected_rows(table, timed):
    auctions = {}
    for row in table:
        auctions.setdefault(row[0], []).append(row)
    ordered = sorted(auctions.values(), key=lambda own: timed and min(row[4] for row in own))
    found = []
    for number, own in enumerate(ordered):
        shared = [min(row[4] for row in own)] * timed
        for row in own:
            if row is max((other for other in own if other[1] == row[1]), key=lambda other: other[2]):
                found.append((number, row[1], row[2], row[3], *shared))
    return found


def as_text(table, names, form):
    if form == "json":
        return "".join(json.dumps(dict(zip(names, row, strict=False))) + "\n" for row in table)
    text = io.StringIO()
    writer = csv.writer(text, delimiter=form)
    writer.writerow(names)
    for row in table:
        amounts = [f"{amount:.17e}".replace(".", ",") if form == ";" else amount for amount in row[2:4]]
        writer.writerow([*row[:2], *amounts, row[4]][: len(names)])
    return text.getvalue()


@settings(max_examples=120)
@given(
    ROWS,
    st.booleans(),
    st.sampled_from([",", "\t", ";", "json", "parquet"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.none() | st.tuples(st.integers(1, 200), st.integers(1, 6)),
)
def test_any_log_in_any_form_and_batches_reads_as_the_reference(path, table, timed, form, encoding, sizes):
    table, names = [list(row) for row in table], NAMES[: 4 + timed]
    if form == "parquet":
        pl.DataFrame(table, NAMES, orient="row").select(names).write_parquet(path)
    else:
        path.write_bytes(as_text(table, names, form).encode(encoding))
    with (
        pytest.MonkeyPatch.context() as patch,
        warnings.catch_warnings(action="ignore", category=ReplayWarning),
    ):
        if sizes:
            shrink(patch, *sizes)
        assert rows(path) == expected_rows(table, timed)


SAMPLES = [
    b'auction,campaign,value,time\n1,a,1.5,2026-01-31 10:00:00\n1,"b",2,31/01/2026 10:00\n2,a,3,1769869800\n',
    b'{"auction":1,"campaign":"a","value":1.5}\n{"auction":2,"campaign":"a","value":2,"click":true}\n',
    b'[{"auction":1,"campaign":"a","value":1.5}]',
    b"0 70 0.002\n1 6 0.003\n",
    b"auction;campaign;bid;pctr\n1;a;1.234,5;0,5\n2;b;;1%\n",
]
JUNK = st.binary(max_size=3) | st.text('",;\t\n\r {}[]:.-e0\0', max_size=3).map(str.encode)


@settings(max_examples=250)
@given(
    st.sampled_from(SAMPLES),
    st.lists(st.tuples(st.integers(0, 100), st.integers(0, 9), JUNK), max_size=3),
    st.booleans(),
)
def test_a_damaged_file_gives_a_sound_log_or_a_message(path, content, edits, skip):
    for at, removed, junk in edits:
        content = content[:at] + junk + content[at + removed :]
    path.write_bytes(content)
    with contextlib.suppress(LogError), warnings.catch_warnings(action="ignore", category=ReplayWarning):
        log = replay.read_log(path, skip_bad_rows=skip, value_per_click=1)
        assert log.rows_by_campaign().all()
        assert np.isfinite(log.value).all()


@given(
    st.lists(
        st.tuples(
            st.text("ab0\0", max_size=10), st.from_regex(r"[0-9]{1,10}(\.[0-9]{0,9})?", fullmatch=True)
        ),
        min_size=1,
    )
)
def test_the_compiled_splitter_agrees_with_python(lines):
    data = "".join(f"{text},skipped,{number}\n" for text, number in lines).encode()
    found = split(data, len(lines), ord(","), bytes([2, 0, 1]))
    (_, codes, texts), (numbers, hard_rows, hard) = found[0], found[2]
    distinct = texts.decode().split("\n")[:-1]
    assert distinct == list(dict.fromkeys(text for text, _ in lines))
    assert [distinct[code] for code in codes] == [text for text, _ in lines]
    numbers[hard_rows] = [float(text) for text in hard.split()]
    assert numbers.tolist() == [float(number) for _, number in lines]
    for count, width in ((len(lines) + 1, 3), (len(lines) - 1, 3), (len(lines), 2), (len(lines), 4)):
        assert split(data, count, ord(","), bytes([2] * width)) is None


def test_the_compiled_splitter_outgrows_its_first_table():
    ids = [f"{number:x}" * (1 + number % 4) + "g" * (number % 3) for number in range(30_000)] * 2
    _, codes, texts = split("\n".join([*ids, ""]).encode(), len(ids), ord(","), b"\2")[0]
    distinct = texts.decode().split()
    assert distinct == list(dict.fromkeys(ids))
    assert [distinct[code] for code in codes] == ids


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("form", ["csv", "parquet", "ndjson"])
def test_a_large_log_replays_with_the_same_bits(tmp_path, monkeypatch, form, shuffled):
    market, path = replay.synthetic_market(600, 12, 4), tmp_path / "log"
    frame = market.log.to_frame().with_columns(
        time=pl.col("auction") + 1.7e9, floor=pl.col("auction") % 3 / 4
    )
    whole = replay.run(frame, market.campaigns)
    if shuffled:  # an auction's own rows keep their order, which settles its ties
        frame = frame.sort(pl.int_range(pl.len()) % 4, pl.col("auction").hash())
    getattr(frame, f"write_{form}")(path)
    shrink(monkeypatch, 5001, 201)
    log = replay.read_log(path)
    assert isinstance(log, LargeLog)
    assert len(list(log.batches())) > 5
    for each in (log, pickle.loads(pickle.dumps(log))):
        result = replay.run(each, market.campaigns)
        assert result.campaigns.equals(whole.campaigns)
        assert result.market == whole.market
