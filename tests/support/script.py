"""What one release does with the public API, for another release to go on from or to match.

It imports nothing else of the tests, so that it can run as a program on any build:

    python script.py FUNCTION [ARGUMENT ...]
"""

import json
import pickle
import random
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pacer

START = datetime(2026, 1, 5, tzinfo=UTC)
RULES = ["sgd", "ogd", "omd", "oftrl", "adam", "mu", "pid", "throttle", "adaptive"]
STUDY = {"algorithm": ["sgd", "pid"], "passes": [1, 2], "repeats": 2}


def trade(agent, turns):
    """Bills come two auctions after their bid, so some holds are always open. Returns the bids."""
    bids, bills = [], {}
    for turn in turns:
        draw, now = random.Random(turn), START.timestamp() + 400 * turn
        hold, price = agent.reserve(draw.random(), now=now), draw.random()
        bids.append(hold.price if hold else 0.0)
        if hold and hold.price >= price:
            bills[turn + 2] = hold.id, price
        if turn in bills:
            agent.settle(*bills[turn], now=now)
    return bids


def busy_fleet():
    """Every rule, on a horizon and on a daily budget, half way through."""
    fleet, flight = pacer.Fleet(), pacer.Flight(START, START + timedelta(days=3), range(1, 25))
    for rule in RULES:
        common = {"algorithm": rule, "hold_seconds": 900, "min_return_on_spend": 1.5}
        fleet.add(f"{rule} horizon", budget=25.0, horizon=600, **common)
        fleet.add(f"{rule} daily", budget=25.0, daily_budget=10.0, flight=flight, **common)
    for agent in fleet.values():
        trade(agent, range(300))
    return fleet


def go_on(fleet):
    """Each campaign's money as it stands, and then its next bids."""
    return {
        name: {"money": [agent.spent, agent.held, agent.remaining], "bids": trade(agent, range(300, 320))}
        for name, agent in fleet.items()
    }


def write_pickle(path):
    fleet = busy_fleet()
    Path(path).write_bytes(
        pickle.dumps({"fleet": fleet, "agent": fleet["sgd daily"], "config": fleet["pid daily"].config})
    )
    return go_on(fleet)


def replays():
    import replay

    markets = [replay.synthetic_market(3000, 12, bidders) for bidders in (3, 12)]
    columns = ["spend", "value", "multiplier", "best_value"]
    return [
        replay.run(*market, algorithm=rule, auction=kind).campaigns.select(columns).rows()
        for market in markets
        for rule in RULES
        for kind in ("second-price", "first-price", "gsp")
    ]


def study(checkpoint):
    import replay

    result = replay.study(*replay.synthetic_market(2000, 6, 3), **STUDY, checkpoint=checkpoint)
    return result.resumed, result.points.rows()


def worker(url):
    """Runs each line of its input on a shared agent, and answers with the result or the error."""
    flight = pacer.Flight(START, START + timedelta(days=3))
    agent = pacer.SharedAgent(url, "c", budget=100.0, flight=flight, max_multiplier=0, background=False)
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        try:
            answer = getattr(agent, name)(*arguments)
        except pacer.PacerError as error:
            answer = f"{type(error).__name__}: {error}"
        answer = (
            [answer.id, answer.price] if isinstance(answer, pacer.Hold) else getattr(answer, "name", answer)
        )
        print("answer", json.dumps(answer), flush=True)


if __name__ == "__main__":
    print("answer", json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
