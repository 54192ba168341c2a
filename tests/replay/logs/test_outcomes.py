"""The names, words and codes that say who won, and prices that cannot go with their bids."""

import pytest

import replay
from replay import LogError, ReplayWarning
from replay.logs.estimates import looks_first_price
from tests.support.files import rows

WON = [(True,), (False,), (False,), (True,)]


def log(name, yes, no, unpaid="0"):
    cells = [(2, yes), (unpaid, no), (unpaid, no), (3, yes)]
    lines = (f"{number},a,5,4,{price},{cell}\n" for number, (price, cell) in enumerate(cells))
    return f"auction,campaign,value,bid,market_price,{name}\n" + "".join(lines)


@pytest.mark.parametrize(
    "words",
    [
        "W/L",
        "WIN/LOSE",
        "Won/ lost",
        "1.0/0.0",
        "1/-1",
        "TRUE/",
        "y/n",
        "bid_won/No bid",
        "Winner/Outbid",
        "win/NA",
    ],
)
def test_words_for_won(write, words, any_size):
    assert rows(write(log("won", *words.split("/"))), "won") == WON


@pytest.mark.parametrize(
    ("name", "yes", "no"),
    [
        ("is_winner", 1, 0),
        ("Won Flag", "Y", "N"),
        ("hasWon", "true", "false"),
        ("win_loss", "W", "L"),
        ("outcome", "WIN", "LOSS"),
        ("bid_status", "won", "outbid"),
        ("result", 1, 0),
        ("lost", 0, 1),
        ("is_lost", "false", "true"),
        ("loss_reason", 0, 102),
        ("loss_reason", 0, 1),
        ("loss_reason", "", "below floor"),
    ],
)
@pytest.mark.parametrize("unpaid", ["0", "", "9"])
def test_names_for_won(write, name, yes, no, unpaid):
    with pytest.warns(ReplayWarning, match=f'reading "{name}" as won'):
        assert rows(write(log(name, yes, no, unpaid)), "won") == WON
    assert rows(write(log(name, yes, no, unpaid)), "won", columns={"won": name}) == WON


def test_the_files_of_a_log_decide_together(write):
    head = "auction,campaign,bid,market_price,result\n"
    files = [write(head + '1,"a",4,2,1\n', "wins"), write(head + '2,"a",4,0,0\n', "losses")]
    with pytest.warns(ReplayWarning, match='reading "result" as won'):
        assert rows(files, "won") == WON[:2]


@pytest.mark.parametrize(("yes", "no"), [(1, 2), (2, 1), (0, 102), (-1, 0)])
def test_codes_that_cannot_be_told_are_refused_and_never_skipped(write, yes, no, any_size):
    with pytest.raises(LogError, match="takes 1, true"):
        replay.read_log(write(log("won", yes, no)), skip_bad_rows=True)


def test_another_word_is_a_bad_row(write):
    with pytest.raises(LogError, match=r'line 3, column "won": "maybe" .* takes 1, true.*--skip-bad-rows'):
        replay.read_log(write(log("won", "W", "maybe")))


def test_outcomes_that_are_the_wrong_way_round_are_remarked_on(write):
    with pytest.warns(ReplayWarning, match="wrong way round"):
        replay.read_log(write(log("won", 0, 1)))


@pytest.mark.parametrize(
    ("name", "yes", "no"), [("status", 1, 2), ("result", 0, 1), ("gewonnen", "ja", "nein")]
)
def test_losses_priced_at_0_are_not_silently_free(write, name, yes, no):
    with pytest.warns(ReplayWarning, match=f'2 rows .* win for free.*"{name}"'):
        assert replay.read_log(write(log(name, yes, no))).won is None
    assert replay.read_log(write(log(name, yes, no)), columns={"won": ""}).won is None


@pytest.mark.parametrize(
    ("name", "yes", "no"), [("is_winner", 1, 2), ("status", "won", "timeout"), ("lost", 1, 0)]
)
def test_an_outcome_that_is_not_read_is_named(write, name, yes, no):
    with pytest.warns(ReplayWarning, match=f'"{name}" is not read as won'):
        assert replay.read_log(write(log(name, yes, no, unpaid="9"))).won is None


@pytest.mark.parametrize(("name", "yes", "no"), [("status", "active", "paused"), ("outcome", 1, 0)])
def test_a_column_that_means_something_else_is_left_alone(write, name, yes, no):
    assert replay.read_log(write(log(name, yes, no, unpaid="1"))).won is None


@pytest.mark.parametrize("outcomes", [{}, {"won": [1] * 30}])
@pytest.mark.parametrize(("bid", "price", "column"), [(0.004, 2.5, "market_price"), (4.0, 0.0025, "bid")])
def test_prices_in_another_unit_are_remarked_on(bid, price, column, outcomes):
    frame = {
        "auction": range(30),
        "campaign": ["a"] * 30,
        "bid": [bid] * 30,
        "market_price": [price] * 30,
    } | outcomes
    with pytest.warns(ReplayWarning, match=f"30 .*--unit {column}=cpm"):
        read = replay.read_log(frame)
    assert not (outcomes and looks_first_price(read))
    replay.read_log(frame, units={column: "cpm"})
