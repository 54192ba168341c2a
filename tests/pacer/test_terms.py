"""Daily caps, endless flights, zones, refunds and very large caps, alone and shared."""

import math
import pickle
from contextlib import ExitStack
from datetime import UTC, date, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest
from prometheus_client import CollectorRegistry
from structlog.testing import capture_logs

import replay
from pacer import Agent, AgentConfig, AmountError, Flight, SharedAgent, UsageError
from pacer.metrics import Monitor
from tests.support.live import DAY, HOUR, Scenario, market_of, run, terms_of
from tests.support.markets import START, T0, flight_of
from tests.support.redis_server import eventually

NEW_YORK = ZoneInfo("America/New_York")


@pytest.fixture(params=["alone", "shared"])
def make(request, tmp_path):
    with ExitStack() as stack:

        def shared(**terms):
            return stack.enter_context(
                SharedAgent(f"sqlite:///{tmp_path}/db", "c", background=False, **terms)
            )

        yield Agent if request.param == "alone" else shared


def spend(agent, amount, now):
    """Wins bids of up to `amount`, for as long as there are any."""
    sync = getattr(agent, "sync", tuple)
    for _ in range(4):
        agent.reserve(0.0, now=now)
        if amount > 0 and (hold := agent.reserve(amount, now=now)):
            agent.settle(hold.id, hold.price, now=now)
            amount -= hold.price
        sync()


def test_a_daily_cap_limits_each_day_and_the_budget_the_whole(make):
    agent = make(budget=25.0, daily_cap=10.0, flight=flight_of(96), max_multiplier=0)
    for day in range(4):
        spend(agent, 99.0, T0 + day * DAY)
        if day == 0:
            status = agent.status(T0 + 12 * HOUR)
            assert (status.state, status.budget, status.planned, status.remaining) == (
                "exhausted",
                25,
                25 / 8,
                0,
            )
    assert list(agent.daily_spend().values()) == [10, 10, 5]
    agent.set_budget(40.0, daily_cap=3.0, now=T0 + 3 * DAY)
    spend(agent, 99.0, T0 + 3 * DAY)
    assert agent.spent == 28


def test_a_flight_with_no_end_goes_on_and_its_memory_does_not_grow():
    agent, sizes = (
        Agent(daily_budget=10.0, flight=Flight(START, None, zone="America/New_York"), max_multiplier=0),
        [],
    )
    for day in range(4000):
        spend(agent, 99.0, T0 + day * DAY + 12 * HOUR)
        sizes += [len(agent.snapshot())] * (day in (200, 3999))
    assert (agent.spent, max(agent.daily_spend())) == (40_000, START.date() + timedelta(3999))
    assert sizes[1] < 1.05 * sizes[0]
    assert pickle.loads(pickle.dumps(agent)).config.flight.end is None


def test_an_end_and_a_lifetime_cap_can_be_removed(make):
    agent = make(budget=15.0, daily_budget=10.0, flight=flight_of(48), max_multiplier=0)
    for day in range(2):
        spend(agent, 99.0, T0 + day * DAY)
    agent.set_budget(math.inf, now=T0 + DAY)
    agent.set_end(None, now=T0 + DAY)
    spend(agent, 99.0, T0 + 400 * DAY)
    assert (agent.spent, agent.config.budget, agent.config.flight.end) == (25, None, None)


@pytest.mark.parametrize("terms", [{"daily_budget": 10.0}, {"daily_cap": 10.0}, {}])
def test_a_huge_budget_does_not_round_bills_to_nothing(make, terms):
    agent = make(budget=999_999_999_999 * (1000 if terms else 1), flight=flight_of(720), **terms)
    spend(agent, 0.000_4, T0)
    assert agent.spent == 0.000_4


@pytest.mark.parametrize(
    ("start", "end", "days"),
    [
        (datetime(2027, 3, 8, tzinfo=NEW_YORK), datetime(2027, 3, 22, 1, tzinfo=NEW_YORK), 14),
        (datetime(2027, 3, 8, tzinfo=NEW_YORK), datetime(2027, 3, 22, 5, tzinfo=UTC), 14),
        (
            datetime.fromisoformat("2026-10-25T00:00-04:00"),
            datetime.fromisoformat("2026-11-08T00:00-05:00"),
            14,
        ),
        (datetime(2027, 3, 8, tzinfo=NEW_YORK), datetime(2027, 3, 22, 2, tzinfo=NEW_YORK), 15),
        (START, START + timedelta(days=14, hours=1), 15),
    ],
)
def test_only_an_hour_that_a_clock_change_left_over_buys_no_day(start, end, days):
    agent = Agent.restore(Agent(daily_budget=1.0, flight=Flight(start, end), max_multiplier=0).snapshot())
    for now in range(int(start.timestamp()), int(end.timestamp()), 1800):
        spend(agent, 9.0, now)
    assert agent.spent == days


@pytest.mark.parametrize(
    "name", ["America/Santiago", "America/Havana", "Australia/Lord_Howe", "Asia/Kathmandu"]
)
def test_days_and_hours_are_the_zones_own(name):
    """Two of these change their clocks at midnight, and two are not whole hours from UTC."""
    flight = Flight(datetime(2026, 1, 1), datetime(2027, 1, 1), [hour % 5 for hour in range(168)], zone=name)
    agent = Agent(daily_budget=1.0, flight=flight)
    for now in range(int(flight.start.timestamp()), int(flight.end.timestamp()), 900):
        local, status = datetime.fromtimestamp(now, ZoneInfo(name)), agent.status(now)
        assert (status.day, status.state == "waiting") == (
            local.date(),
            (24 * local.weekday() + local.hour) % 5 == 0,
        )


def test_a_named_zone_decides_midnight_whatever_the_starts_offset():
    start = datetime(2026, 3, 7, tzinfo=timezone(timedelta(hours=-5)))
    assert Flight(start, None, zone="America/New_York") == Flight(start.astimezone(NEW_YORK), None)


def test_a_refund_can_be_spent_again_and_comes_off_the_right_day(make):
    agent = make(budget=20.0, daily_budget=10.0, flight=flight_of(72), max_multiplier=0)
    for day in range(2):
        spend(agent, 99.0, T0 + day * DAY)
    agent.refund(3.0, now=T0 + DAY, day=date(2026, 1, 5))
    assert (agent.spent, agent.remaining) == (17, 0)
    for amount, day in [
        (18.0, None),
        (8.0, date(2026, 1, 5)),
        (1.0, date(2020, 1, 1)),
        (math.nan, None),
        (1e99, None),
    ]:
        with pytest.raises(AmountError):
            agent.refund(amount, now=T0 + DAY, day=day)
    agent.refund(12.0, now=T0 + DAY)
    assert agent.daily_spend() == {date(2026, 1, 5): 5}
    spend(agent, 99.0, T0 + DAY)
    assert agent.spent == 15


def test_a_refund_on_a_horizon(make):
    agent = make(budget=10.0, horizon=100, max_multiplier=0)
    spend(agent, 99.0, T0)
    agent.refund(4.0, now=T0)
    assert (agent.spent, agent.remaining) == (6, 4)
    with pytest.raises(UsageError, match="by day"):
        agent.refund(1.0, day=date(2026, 1, 5))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Agent(9.0, flight=Flight(START, None)), "needs a daily_budget"),
        (lambda: Agent(9.0, 10, daily_cap=1.0), "goes with a budget and a flight"),
        (lambda: Agent(9.0, daily_cap=1.0, daily_budget=1.0, flight=flight_of(9)), "not with a daily_budget"),
        (lambda: Agent(9.0, 10).set_budget(math.inf), "finite"),
        (lambda: flight_of(9, "lean"), '"learn"'),
        (lambda: Flight(START, None, zone="Paris"), "no time zone"),
    ],
)
def test_terms_that_do_not_go_together_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("event", "reason", "scenario"),
    [
        ("holds_choking", "holds", Scenario(demand=100, settings={"hold_seconds": 6 * HOUR})),
        ("no_bills", "unbilled", Scenario(delay=(1e7, 1e7))),
        (None, None, Scenario()),
    ],
)
def test_trouble_is_logged_once_and_shows_in_the_metrics(event, reason, scenario):
    market, registry = market_of(scenario), CollectorRegistry()
    agent = Agent(**terms_of(scenario, market.budget), campaign=(name := f"{event} here"))
    with capture_logs() as events:
        run(scenario, type(market)(*(column[:20_000] for column in market[:4]), market.budget), agent)
        eventually(lambda: not event or events)
    assert [seen["event"] for seen in events if seen["campaign"] == name] == [event] * bool(event)
    with Monitor({"c": agent}, registry=registry, clock=lambda: market.time[20_000]):
        shown = {
            sample.labels["reason"]
            for metric in registry.collect()
            for sample in metric.samples
            if "reason" in sample.labels
        }
        assert shown == {reason} - {None}
        assert (
            registry.get_sample_value("pacer_forecast", {"campaign": "c"})
            == agent.status(market.time[20_000]).forecast
        )


def test_a_replay_takes_the_new_terms_from_its_table(tmp_path, pacer_command):
    market = market_of(Scenario(96, 8000, curve="daily"))
    log = {
        "auction": range(8000),
        "campaign": ["a", "b"] * 4000,
        "value": market.value,
        "floor": market.price,
        "time": market.time,
    }
    (tmp_path / "table.csv").write_text(
        "campaign,budget,daily_cap,hold_fraction,stop_without_bills\na,200,30,Auto,no\nb,200,,0.5,yes\n"
    )
    result = replay.run(log, tmp_path / "table.csv", traffic="learn", bill_delay=30).campaigns
    assert result["budget"].to_list() == [120, 200]
    assert result["spend"].to_list() == pytest.approx([120, 200], rel=0.05)
    replay.read_log(log).to_frame().write_csv(tmp_path / "log.csv")
    options = ("--budget", 200, "--daily-cap", 30, "--hold-fraction", "auto", "--traffic", "learn")
    assert "120.00" in pacer_command("replay", tmp_path / "log.csv", *options)[1]


def test_the_guarantees_say_that_they_need_prompt_bills():
    settings = {"budget": 500.0, "horizon": 10**6, "max_value": 0.01}
    assert "before the next bid" in str(AgentConfig(**settings).guarantees())
    assert not any(AgentConfig(**settings, hold_fraction=0.5).guarantees())
