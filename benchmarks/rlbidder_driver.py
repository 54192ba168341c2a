"""Runs rlbidder on a market that the benchmark saved, once for each line of input. It has its own environment."""

import sys

import numpy as np
from rlbidder.agents import BudgetPacerBiddingAgent
from rlbidder.evaluation import simulate_multi_agent_campaign

STEPS, COST_PER_ACTION = 48, 1000.0

market = np.load(sys.argv[1])
budgets, chances = market["budgets"], np.array_split(market["values"] / COST_PER_ACTION, STEPS)
spreads, count = [0.1 * chance for chance in chances], len(budgets)
agent = BudgetPacerBiddingAgent(
    np.arange(count), budgets, np.full(count, COST_PER_ACTION), np.zeros(count, int)
)
print("ready", flush=True)
for _ in sys.stdin:
    simulate_multi_agent_campaign([agent], 0, 0, count, STEPS, chances, spreads, verbose=False)
    print(1 - agent.remaining_budget.sum() / budgets.sum(), flush=True)
