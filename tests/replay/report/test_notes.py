"""In the terminal, a note comes only with the mark or the column that it explains."""

import io
from dataclasses import replace

import polars as pl
import pytest
from rich.console import Console

import replay
from replay.report.study_tables import print_compare
from replay.report.terminal import print_replay


@pytest.fixture(scope="module")
def market():
    return replay.synthetic_market(4000, 12, 4)


def printed(show, result, width, *rest):
    show(result, Console(file=(screen := io.StringIO()), width=width), *rest)
    return screen.getvalue()


@pytest.mark.parametrize(
    ("top", "width", "marks"),
    [(0, 80, 2), (0, 60, 2), (5, 80, 0), (0, 40, 0)],
    ids=["80", "60", "no row", "no column"],
)
def test_ties(market, top, width, marks):
    result = replay.run(*market)
    least = result.campaigns.with_columns(tied=pl.col("spend") == pl.min("spend"))
    out = printed(print_replay, replace(result, campaigns=least), width, top)
    assert (out.count("†"), "poor measure" in out) == (marks, bool(marks))


def test_a_comparisons_columns(market):
    result = replay.compare(
        *market, algorithm=["sgd", "adam"], auction=["second-price"], repeats=2, workers=1
    )
    wide, narrow = (printed(print_compare, result, width) for width in (200, 50))
    assert (wide.count("off plan"), wide.lower().count("welfare"), "* No rule" in wide) == (2, 2, True)
    assert ("off plan" in narrow, "welfare" in narrow.lower()) == (False, False)
