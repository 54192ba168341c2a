import contextlib
import json
import pickle
import struct
import zlib
from datetime import date

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pacer import Agent, AgentConfig, Fleet, PacerError, Settlement, SnapshotError
from pacer.snapshot import VERSION
from tests.support import live, script
from tests.support.estimates import state_of
from tests.support.markets import T0, flight_of
from tests.support.paths import FIXTURES
from tests.support.reference import RULES

TERMS = {
    "horizon": {"budget": 60.0, "horizon": 600},
    "daily": {
        "budget": 70.0,
        "daily_budget": 30.0,
        "flight": flight_of(72, range(1, 25)),
        "hold_seconds": 900,
    },
}


def drive(agent, auctions, bills):
    """Bills come two auctions after their bid, so some holds are always open."""
    seen = []
    for auction in auctions:
        value, price = np.random.default_rng(auction).uniform(0, 1, 2)
        now = T0 + 400 * auction
        hold = agent.reserve(value, now=now)
        if hold and hold.price >= price:
            bills[auction + 2] = (hold.id, price)
        seen.append(
            (hold and (hold.id, hold.price), auction in bills and agent.settle(*bills[auction], now=now))
        )
    return seen


def busy_agent():
    agent = Agent(**TERMS["daily"])
    drive(agent, range(300), {})
    return agent


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("terms", TERMS)
def test_a_restored_agent_goes_on_bit_for_bit(rule, terms):
    agent, bills = Agent(algorithm=rule, **TERMS[terms]), {}
    drive(agent, range(300), bills)
    twins = [Agent.restore(agent.snapshot()), pickle.loads(pickle.dumps(agent))]
    expected = drive(agent, range(300, 600), bills.copy())
    for twin in twins:
        assert drive(twin, range(300, 600), bills.copy()) == expected
        assert (twin.snapshot(), twin.config) == (agent.snapshot(), agent.config)


def test_an_unobserved_bid_survives():
    agent = Agent(10.0, 10)
    agent.bid(2.0)
    restored = Agent.restore(agent.snapshot())
    restored.observe(2.0)
    assert (restored.spent, restored.status().over_bid_bills) == (2.0, 0)


def test_version_1_files_open_whole():
    """Each was made by the calls in tests/fixtures/README.md."""
    fleet = Fleet.load(FIXTURES / "fleet-v1.snapshot")
    assert fleet.handles(["daily", "counted"]).tolist() == [1 << 32, 1]
    assert (fleet["counted"].spent, fleet["counted"].multiplier) == (3.0, 1.0)
    for agent in (Agent.load(FIXTURES / "agent-v1.snapshot"), fleet["daily"]):
        assert (agent.spent, agent.held, agent.remaining) == (1.5, 4.0, 6.0)
        assert (agent.daily_spend(), agent.config.flight) == ({date(2026, 1, 5): 1.5}, flight_of(72))
        assert agent.settle(1, 1.5, now=T0 + 86_401) is Settlement.REPEATED
        assert agent.settle(2, 4.0, now=T0 + 86_401) is Settlement.BOOKED


def assert_goes_on_as(stored, expected, forecasting=False):
    """`stored` and `expected` are from `script.write_pickle`."""
    assert (stored["config"], stored["agent"].spent) == (
        stored["fleet"]["pid daily"].config,
        expected["sgd daily"]["money"][0],
    )
    assert stored["config"].model_dump() == stored["fleet"]["pid daily"].config.model_dump()
    for name, found in script.go_on(stored["fleet"]).items():
        assert found["money"] == expected[name]["money"]
        if forecasting:
            assert found["bids"] == pytest.approx(expected[name]["bids"], rel=1e-9 * ("daily" in name), abs=0)
        else:  # an older version had other forecasts, and goes on from about the same divisor
            assert found["bids"][0] == pytest.approx(expected[name]["bids"][0], rel=0.5)


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_every_rule_goes_on_from_a_pickle_of_each_version(version):
    stored = pickle.loads((FIXTURES / f"rules-v{version}.pickle").read_bytes())
    assert_goes_on_as(
        stored, json.loads((FIXTURES / f"rules-v{version}.json").read_text()), version == VERSION
    )


@pytest.mark.parametrize(
    "snapshot", [(FIXTURES / "agent-v1.snapshot").read_bytes(), Agent(5.0, 10).snapshot()], ids=["1", "now"]
)
def test_a_snapshot_outlives_a_change_of_defaults(snapshot, monkeypatch):
    class Changed(AgentConfig):
        algorithm: str = "adaptive"
        hold_seconds: float = 5.0

    monkeypatch.setattr("pacer._core.AgentConfig", Changed)
    assert (Agent(5.0, 10).config.algorithm, Agent(5.0, 10).config.hold_seconds) == ("adaptive", 5)
    assert (Agent.restore(snapshot).config.algorithm, Agent.restore(snapshot).config.hold_seconds) == (
        "sgd",
        60,
    )


def test_any_damage_is_refused():
    snapshot = busy_agent().snapshot()
    for position in range(len(snapshot)):
        flipped = snapshot[:position] + bytes([snapshot[position] ^ 4]) + snapshot[position + 1 :]
        for damaged in (flipped, snapshot[:position]):
            with pytest.raises(SnapshotError):
                Agent.restore(damaged)


def sealed(body):
    return body + struct.pack("<I", zlib.crc32(body))


def test_a_newer_or_foreign_snapshot_is_named():
    with pytest.raises(SnapshotError, match="version 99"):
        Agent.restore(sealed(b"PACR\x63\x00" + busy_agent().snapshot()[6:-4]))
    with pytest.raises(SnapshotError, match="not of 'agent'"):
        Agent.restore(Fleet().snapshot())
    with pytest.raises(SnapshotError, match="not a pacer snapshot"):
        Agent.restore(pickle.dumps(busy_agent()))


BUSY = busy_agent().snapshot()


def busy_with(key, forged):
    end = 10 + struct.unpack_from("<I", BUSY, 6)[0]
    header = json.loads(BUSY[10:end])
    header["state"][key] = forged
    text = json.dumps(header).encode()
    return sealed(BUSY[:6] + struct.pack("<I", len(text)) + text + BUSY[end:-4])


@settings(max_examples=400)
@given(
    st.data(),
    st.sampled_from([-1, 0, 1, 8, 2**40, 2**62, 2**70, 1e-320, 1e308, -1e308, float("inf"), None, "x", []]),
)
def test_a_forged_snapshot_is_refused_or_harmless(data, forged):
    snapshot = busy_with(data.draw(st.sampled_from(list(state_of(Agent.restore(BUSY))))), forged)
    with contextlib.suppress(PacerError):
        agent = Agent.restore(snapshot)
        for now in (T0 + 120_000, T0 + 200_000):
            hold = agent.reserve(1.0, now=now)
            assert hold is None or 0 < hold.price <= 1.0
            agent.settle(3, 0.5, now=now)
            agent.set_budget(80.0, now=now)
            assert agent.status(now).spent >= sum(agent.daily_spend().values()) - 1e-3 * agent.spent


@pytest.mark.parametrize(("first_day", "day"), [(-999_999, date.min), (2_999_999, date.max)])
def test_a_forged_day_beyond_the_calendar_is_still_a_date(first_day, day):
    agent = Agent.restore(busy_with("first_day", first_day))
    assert list(agent.daily_spend()) == [day]
    assert agent.status(T0).day >= day


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "agent"
    Agent(5.0, 10).save(path)

    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        Agent(7.0, 10).save(path)
    assert (Agent.load(path).remaining, list(tmp_path.iterdir())) == (5.0, [path])


def test_a_version_1_agent_paces_on_well():
    """The fixture has a day and a half to go, and 10 a day to spend."""
    agent = pickle.loads((FIXTURES / "rules-v1.pickle").read_bytes())["agent"]
    agent.set_budget(100.0, now=T0 + 120_000)
    market = live.market_of(live.Scenario(72, 90_000))
    rest = market.only(market.time > T0 + 120_000)._replace(budget=10.0)
    rest = rest._replace(value=rest.value / 300, price=rest.price / 300)
    owed, last_day = live.run(live.Scenario(), rest, agent), rest.time >= T0 + 2 * live.DAY
    assert 9.8 <= owed[last_day].sum() <= 10
    assert (
        rest.value[last_day & (owed > 0)].sum()
        >= 0.85 * live.best_fixed(rest.value[last_day], rest.price[last_day], 10)[0]
    )
