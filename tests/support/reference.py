"""Pacing and auctions in plain Python, written from the paper's formulas and sharing no code with the product."""

import math
from dataclasses import dataclass, field
from fractions import Fraction

PAPER_RULES = ["sgd", "ogd", "omd", "oftrl", "adam", "mu"]
RULES = [*PAPER_RULES, "pid", "throttle", "adaptive"]
FORMATS = [("second-price", None), ("first-price", None), ("gsp", (1.0, 0.6, 0.3))]


class PlainAgent:
    def __init__(
        self,
        budget,
        horizon,
        algorithm,
        step_size=None,
        max_multiplier=math.inf,
        initial_multiplier=0.0,
        derivative_gain=0.0,
        seed=0,
    ):
        self.derivative = derivative_gain
        self.left = Fraction(str(budget))
        self.rho, self.rule, self.eps, self.cap = budget / horizon, algorithm, step_size, max_multiplier
        self.multiplier = self.mu_hat = self.start = initial_multiplier
        self.previous = self.total = self.m = self.v = 0.0
        self.t, self.horizon = 0, horizon
        self.unspent, self.debt = budget, 0.0
        self.coin = (1664525 * seed * 2654435761 + 1013904223) % 2**32

    def bid(self, value):
        if self.rule == "throttle":
            return min(value, float(self.left)) if self.coin / 2**32 < 1 / (1 + self.multiplier) else 0.0
        return min(value / (1 + self.multiplier), float(self.left))

    def observe(self, spend, prediction=None):
        if self.left > 0:
            self.multiplier = self.clip(self.update(spend, prediction))
        self.left -= round(Fraction(spend), 9)

    def clip(self, mu):
        return min(max(mu, 0.0), self.cap)

    def update(self, spend, prediction):
        g, mu, eps = self.rho - spend, self.multiplier, self.eps
        guess = g if prediction is None else prediction
        previous, self.previous = self.previous, g
        self.total += g
        self.t += 1
        match self.rule:
            case "sgd":
                return mu - eps * g
            case "ogd":
                return mu - eps * g + eps / 2 * previous
            case "omd":
                self.mu_hat = self.clip(self.mu_hat - eps * g)
                return self.mu_hat - eps * guess
            case "oftrl":
                return self.start - eps * (guess + self.total)
            case "adam":
                self.m = 0.9 * self.m + 0.1 * g
                self.v = 0.999 * self.v + 0.001 * g * g
                spread = math.sqrt(self.v / (1 - 0.999**self.t)) + 1e-8 * self.rho
                return mu - eps * self.m / (1 - 0.9**self.t) / spread
            case "mu":
                return (1 + mu) * (1 + eps) ** (1 if spend > self.rho else -1) - 1
            case "pid":
                self.debt = self.debt - g if mu > 0 else max(self.debt - g, 0)
                surprise = -g - self.m
                self.m += surprise / math.sqrt(self.horizon)
                return grown(mu, eps * (-g + 10 * self.debt / self.horizon + self.derivative * surprise))
            case "throttle":
                self.coin = (1664525 * self.coin + 1013904223) % 2**32
                return grown(mu, -eps * g)
            case "adaptive":
                rho = self.unspent / (self.horizon - self.t + 1) if self.t <= self.horizon else self.rho
                g, rounds = rho - spend, self.t + (self.horizon / 100 if self.start else 0)
                self.v += g * g
                gain = 1 / (rho * rounds) + 0.1 / (math.sqrt(self.v) + 1e-8 * rho) + 0.5 / self.unspent
                self.unspent -= spend
                return grown(mu, -g * gain)


def grown(mu, exponent):
    x = min(max(exponent, -1), 5)
    return (1 + mu) * (1 + x + x * x / 2) - 1


def clear(bids, reserve, kind, slots):
    """(share, payment) for each bid."""
    order = sorted(
        (i for i, bid in enumerate(bids) if bid > 0 and bid >= reserve), key=lambda i: (-bids[i], i)
    )
    outcome = [(0.0, 0.0)] * len(bids)
    for place, (i, rate) in enumerate(zip(order, slots or [1.0], strict=False)):
        below = bids[order[place + 1]] if place + 1 < len(order) else reserve
        outcome[i] = (rate, rate * (bids[i] if kind == "first-price" else below))
    return outcome


@dataclass
class Round:
    auction: int
    position: int
    bids: list
    reserve: float
    multiplier: float
    value: float
    share: float
    spend: float


@dataclass
class History:
    rounds: list = field(default_factory=list)

    @property
    def value(self):
        return sum(r.share * r.value for r in self.rounds)

    @property
    def spend(self):
        return sum(r.spend for r in self.rounds)

    @property
    def wins(self):
        return sum(r.share > 0 for r in self.rounds)


def play(log, agents, kind, slots):
    """Run a native-layout frame through agents that have `bid` and `observe`. Returns a History for each."""
    histories = {name: History() for name in agents}
    for number, (_, auction) in enumerate(log.group_by("auction", maintain_order=True)):
        rows = auction.to_dicts()
        reserve = max(rows[0].get("market_price", 0.0), rows[0].get("floor", 0.0))
        bidders = [agents[row["campaign"]] for row in rows]
        before = [agent.multiplier for agent in bidders]
        bids = [agent.bid(row["value"]) for agent, row in zip(bidders, rows, strict=True)]
        for i, (share, spend) in enumerate(clear(bids, reserve, kind, slots)):
            won = {"value": share * rows[i]["value"]} if share and hasattr(bidders[i], "config") else {}
            bidders[i].observe(spend, **won)
            round_ = Round(number, i, bids, reserve, before[i], rows[i]["value"], share, spend)
            histories[rows[i]["campaign"]].rounds.append(round_)
    return histories


def with_fixed_multiplier(history, multiplier, kind, slots):
    """(value, spend) had the campaign bid value/(1+multiplier) against the same rival bids."""
    value = spend = 0.0
    for r in history.rounds:
        bids = [*r.bids[: r.position], r.value / (1 + multiplier), *r.bids[r.position + 1 :]]
        share, paid = clear(bids, r.reserve, kind, slots)[r.position]
        value, spend = value + share * r.value, spend + paid
    return value, spend
