import json
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import replay
from pacer import Agent, AgentConfig, Flight, Settlement
from replay.logs.traffic import read_traffic
from replay.studies.exchange import spread
from tests.support.markets import START, T0, flight_of, one_campaign
from tests.support.reference import RULES

NEW_YORK = ZoneInfo("America/New_York")
BUDGET = 4800.0


@pytest.fixture(scope="module")
def log():
    return one_campaign()


def hourly(result):
    return np.diff(result.hours["spend"], prepend=0)


def test_no_bids_outside_the_flight_or_in_an_hour_with_no_traffic():
    agent = Agent(10.0, flight=flight_of(3, [1, 0] + [1] * 22))
    seconds = [-0.001, 0, 3599.9, 3600, 7199.9, 7200, 10_799.9, 10_800]
    assert [agent.reserve(1.0, now=T0 + at) is not None for at in seconds] == [0, 1, 1, 0, 0, 1, 1, 0]
    assert agent.status(T0 + 10_800).state == "ended"


def test_the_plan_follows_weekly_traffic_in_the_zone_of_the_start():
    sunday = datetime(2026, 1, 4, 23, tzinfo=NEW_YORK)
    agent = Agent(100.0, flight=Flight(sunday, sunday + timedelta(hours=3), [3, 6] + [50] * 165 + [1]))
    planned = [agent.status(sunday.timestamp() + 3600 * hours).planned for hours in (-1, 1, 1.5, 2, 3, 4)]
    assert planned == pytest.approx([0, 10, 25, 40, 100, 100])


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_follows_a_traffic_profile(log, rule):
    agent = Agent(BUDGET, flight=flight_of(24, [1] * 8 + [4] * 16), algorithm=rule)
    result = replay.simulate_exchange(agent, log)
    assert 0.99 * BUDGET <= agent.spent <= BUDGET
    assert result.value >= (0.3 if rule == "throttle" else 0.93) * result.best_value
    if rule != "mu":  # which cannot hold back a campaign that wins in under half of its rounds
        assert result.hours["spend"][7] == pytest.approx(BUDGET / 9, abs=0.05 * BUDGET)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_clock_pacing_does_not_depend_on_the_currency(log, scale):
    frame = log.to_frame()
    scaled = replay.read_log(frame.with_columns(frame["value"] * scale, frame["market_price"] * scale))
    won = replay.simulate_exchange(Agent(BUDGET * scale, flight=flight_of(24)), scaled).value
    assert won / scale == pytest.approx(
        replay.simulate_exchange(Agent(BUDGET, flight=flight_of(24)), log).value, rel=1e-3
    )


def test_a_real_day(data):
    flight = flight_of(24, read_traffic(data / "traffic/week.csv"))
    log = replay.read_log(data / "ipinyou/2997.txt", value_per_click=50_000)
    result = replay.simulate_exchange(Agent(1e6, flight=flight), log)
    assert 0.99e6 <= result.status.spent <= 1e6
    assert result.value >= 0.95 * 14_079_392.44
    plan = 1e6 * np.cumsum(flight.traffic[:24]) / sum(flight.traffic[:24])
    assert np.abs(result.hours["spend"].to_numpy() - plan).max() <= 0.05e6
    assert result.status.repeated_bills == pytest.approx(0.05 * result.status.wins, rel=0.1)


@pytest.mark.parametrize(
    "upset",
    ["cut", "raise", "earlier end", "later end", "pause", "outage", "spike"],
)
def test_after_an_upset_the_rest_is_spread_evenly(log, upset):
    """The upset comes after hour 8, and is over by the end of hour 9."""
    agent = Agent(BUDGET, flight=flight_of(24))
    changes = {
        ("cut", 8): lambda now: agent.set_budget(0.6 * BUDGET, now=now),
        ("raise", 8): lambda now: agent.set_budget(1.5 * BUDGET, now=now),
        ("earlier end", 8): lambda now: agent.set_end(START + timedelta(hours=18), now=now),
        ("later end", 8): lambda now: agent.set_end(START + timedelta(hours=30), now=now),
        ("pause", 8): agent.pause,
        ("pause", 9): agent.resume,
    }
    traffic = [1] * 8 + [{"outage": 0, "spike": 10}.get(upset, 1)] + [1] * 159
    result = replay.simulate_exchange(
        agent,
        log,
        times=spread(log.auctions, flight_of(30 if upset == "later end" else 24, traffic)),
        each_hour=lambda hour, now: changes.get((upset, hour), float)(now),
    )
    assert 0.99 * result.budget <= agent.spent <= result.budget
    rest = hourly(result)[9:]
    assert rest.min() > 0.65 * rest.mean()
    assert rest.max() < 1.3 * rest.mean()
    assert hourly(result)[8] < 1.6 * rest.mean()


def test_traffic_that_comes_in_bursts_still_spends_the_budget(log):
    times = spread(log.auctions, flight_of(24, [1, 0] * 11 + [1, 1]))
    result = replay.simulate_exchange(Agent(BUDGET, flight=flight_of(24)), log, times=times)
    assert result.status.spent >= 0.99 * BUDGET
    assert result.hours["spend"][11] > 0.35 * BUDGET


@pytest.mark.parametrize(("first_day", "hours"), [(date(2026, 3, 7), 23), (date(2026, 10, 31), 25)])
def test_a_daily_budget_renews_at_local_midnight_through_clock_changes(log, first_day, hours):
    start = datetime(first_day.year, first_day.month, first_day.day, tzinfo=NEW_YORK)
    agent = Agent(daily_budget=1500.0, flight=Flight(start, start + timedelta(days=3)))
    result = replay.simulate_exchange(agent, log)
    assert (np.flatnonzero(hourly(result) < 0)).tolist() == [24, 24 + hours]
    assert list(agent.daily_spend()) == [first_day + timedelta(days=day) for day in range(3)]
    assert all(1480 <= spend <= 1500 for spend in agent.daily_spend().values())
    assert result.hours["multiplier"][24] == pytest.approx(result.hours["multiplier"][22], rel=0.35)


def test_a_late_bill_goes_to_the_day_of_its_bid_and_the_cap_holds():
    agent = Agent(15.0, daily_budget=10.0, flight=flight_of(72), initial_multiplier=1, step_size=1e-300)
    hold = agent.reserve(12.0, now=T0 + 86_399)
    assert agent.reserve(99.0, now=T0 + 86_400).price == 9.0
    assert agent.settle(hold.id, 6.0, now=T0 + 86_401) is Settlement.BOOKED
    assert agent.daily_spend() == {date(2026, 1, 5): 6.0}
    assert (agent.status(T0 + 86_401).period_spent, agent.multiplier) == (0.0, 1.0)


def test_a_horizon_agent_spreads_a_new_budget_over_the_auctions_left(log):
    agent, spent = Agent(BUDGET, log.auctions), []
    for auction, (value, price) in enumerate(zip(log.value, log.market_price, strict=True)):
        if auction == 10_000:
            agent.set_budget(3000.0)
        agent.observe(price if agent.bid(value) >= price else 0.0)
        spent.append(agent.spent)
    assert spent[25_000] == pytest.approx((spent[10_000] + 3000) / 2, rel=0.02)
    assert 2970 <= agent.spent <= 3000


def test_a_far_larger_budget_keeps_spend_and_holds():
    agent = Agent(0.5, flight=flight_of(1), max_multiplier=0)
    agent.settle(agent.reserve(0.25, now=T0).id, 0.25, now=T0)
    agent.reserve(0.125, now=T0)
    agent.set_budget(1e12, now=T0)
    assert (agent.spent, agent.held, agent.remaining) == (0.25, 0.125, 1e12 - 0.375)


def test_bid_and_observe_work_on_a_flight():
    agent = Agent(10.0, flight=flight_of(1))
    assert agent.bid(3.0, now=T0 - 1) == 0.0
    agent.observe(agent.bid(3.0, now=T0))
    assert agent.spent == 3.0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Flight(datetime(2026, 1, 1), START), "time zone"),
        (lambda: Flight(START, START), "after its start"),
        (lambda: flight_of(1, [1] * 25), "24 or 168"),
        (lambda: flight_of(1, [-1] + [1] * 23), "0 or more"),
        (lambda: Agent(1.0, flight=flight_of(1, [0] + [1] * 23)), "never bid"),
        (lambda: Agent(daily_budget=1.0, flight=flight_of(100_000)), "ten years"),
        (lambda: Agent(1.0), "either a horizon"),
        (lambda: Agent(1.0, 10, flight=flight_of(1)), "either a horizon"),
        (lambda: Agent(horizon=10, daily_budget=1.0), "needs a flight"),
        (lambda: Agent(flight=flight_of(1)), "Give a budget"),
    ],
)
def test_bad_flights_are_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_config_keeps_its_zone_through_json():
    start = datetime(2026, 3, 7, tzinfo=NEW_YORK)
    config = AgentConfig(daily_budget=1, flight=Flight(start, start + timedelta(days=3), range(24)))
    assert AgentConfig.model_validate_json(config.model_dump_json()) == config
    assert config.flight != Flight(start.astimezone(UTC), config.flight.end, range(24))


def test_the_simulate_command(pacer_command, tmp_path, log):
    log.to_frame().write_parquet(tmp_path / "log")
    (tmp_path / "traffic").write_text(
        "hour,share\n" + "".join(f"{hour},{hour}\n" for hour in range(23, -1, -1))
    )
    command = ("simulate", tmp_path / "log", "--budget", BUDGET, "--traffic", tmp_path / "traffic")
    result = json.loads(pacer_command(*command, "--json")[1])
    assert [hour["auctions"] > 0 for hour in result["hours"]] == [False] + [True] * 23
    assert f"{result['value']:,.2f}" in pacer_command(*command)[1]
    assert pacer_command(*command, "--hold-fraction", 2)[0] == 2


@pytest.mark.parametrize("fault", ["set back", "one wild reading"])
def test_a_faulty_clock_does_not_halt_the_spend(log, fault):
    times, agent, spent = spread(log.auctions, flight_of(24)), Agent(BUDGET, flight=flight_of(24)), []
    for auction, (now, value, price) in enumerate(zip(times, log.value, log.market_price, strict=True)):
        if fault == "set back" and auction >= 10_000:
            now -= 3600
        elif auction == 10_000:
            now += 12 * 3600
        if (hold := agent.reserve(value, now=now)) and hold.price >= price:
            agent.settle(hold.id, price, now=now)
        spent.append(agent.spent)
    assert spent[11_500] - spent[10_000] == pytest.approx(BUDGET * 1500 / log.auctions, rel=0.25)
    assert agent.held < 0.02 * BUDGET


def test_holds_that_choke_the_end_of_a_day_do_not_cause_a_burst_in_the_next():
    value, price = np.random.default_rng(0).lognormal([[0], [0]], [[0.3], [0.5]], (2, 200_000))
    log = {"auction": np.arange(200_000), "campaign": np.zeros(200_000), "value": value, "floor": price}
    agent = Agent(daily_budget=200.0, flight=flight_of(48), initial_multiplier=4, hold_seconds=120)
    result = replay.simulate_exchange(agent, replay.read_log(log))
    assert result.hours["spend"][23] > 0.9 * 200
    assert result.hours["spend"][24] < 1.25 * 200 / 24


def test_a_program_with_a_flight_exits_quietly():
    """Its function makes a cycle, so the agent is freed late, when Python 3.14 can no longer read a datetime."""
    program = (
        "import datetime, pacer\n"
        "flight = pacer.Flight(datetime.datetime.now(datetime.UTC), None)\n"
        "agent = pacer.Agent(daily_budget=1.0, flight=flight)\n"
        "def main(): pass"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert "Exception" not in done.stderr
