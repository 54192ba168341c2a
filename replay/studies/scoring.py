"""Scores `tune`'s candidates on halves of the log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from replay.engine.simulation import simulate_all
from replay.runner import Progress
from replay.studies.advice import FRESH_HALVES
from replay.studies.executors import Submit, Task, run_tasks
from replay.studies.testbed import NO_OPTIMUM, Testbed

Candidate = dict[str, float]
Run = tuple[str | None, Candidate]
"""A rule and its settings. With no rule, every campaign stays as it is."""

_STREAM = 0  # keeps these draws apart from those of compare and study
_TASK_RUNS = 16  # twice as many as run side by side
# The most runs in a task, and the fewest tasks. Live runs go one by one, so large tasks would leave a core idle.
_LIVE_TASK_RUNS = 4


class Half(NamedTuple):
    draw: int
    window: tuple[float, float]


# They are equal, so that a setting is scored at the horizon that it was picked at.
TUNING, HELD_OUT = Half(0, (0.0, 0.5)), Half(0, (0.5, 1.0))
Trial = tuple[str, Half]
"""An auction format, and the auctions."""


@dataclass(frozen=True)
class Scorer:
    """A score is the value won ÷ that of the best fixed multipliers. A fleet's campaigns pay each other nothing, and
    only the sum over all of them matters, so there the divisor is the `present` run's for every candidate."""

    testbed: Testbed
    submit: Submit
    seed: int
    present: Run
    progress: Progress | None

    def scores(self, stage: str, wanted: Mapping[Trial, Sequence[Run]]) -> dict[Trial, list[float]]:
        tasks, names = {}, {}
        for trial, runs in wanted.items():
            setup = self.testbed.setups[trial[0]]
            size = min(_LIVE_TASK_RUNS, -(-len(runs) // _LIVE_TASK_RUNS)) if setup.is_live else _TASK_RUNS
            parts = [(runs[first : first + size], not setup.as_fleet) for first in range(0, len(runs), size)]
            parts += [([self.present], True)] * setup.as_fleet
            names[trial] = [f"{trial} {number}" for number in range(len(parts))]
            for name, part in zip(names[trial], parts, strict=True):
                tasks[name] = Task(_values, (*trial, self.seed, *part), len(part[0]))
        results, scores = run_tasks(self.submit, tasks, stage, self.progress), {}
        for trial in wanted:
            pairs = [pair for name in names[trial] for pair in results[name]]
            if self.testbed.setups[trial[0]].as_fleet:
                pairs = [(value, pairs[-1][1]) for value, _ in pairs[:-1]]
            scores[trial] = [value / best if best else 1.0 for value, best in pairs]
        return scores

    def held_out(self, auction: str, runs: Sequence[Run]) -> list[float]:
        """A pick may be its rule's defaults, and those may be what the campaigns have. Such runs are made once."""
        changes = [self.testbed.changes(auction, *run) for run in runs]
        distinct = dict(zip(changes, runs, strict=True))
        (scores,) = self.scores("Scoring", {(auction, HELD_OUT): list(distinct.values())}).values()
        found = dict(zip(distinct, scores, strict=True))
        return [found[own] for own in changes]

    def fresh_gains(self, auction: str, run: Run) -> list[float]:
        """Its gain on the present settings, in each of some new halves."""
        halves = [Half(1 + draw, TUNING.window) for draw in range(FRESH_HALVES)]
        scores = self.scores("Measuring noise", {(auction, half): [run, self.present] for half in halves})
        return [new - old for new, old in scores.values()]


def _values(
    testbed: Testbed, auction: str, half: Half, seed: int, runs: Sequence[Run], with_best: bool
) -> list[tuple[float, float]]:
    """For each run, the value won, and the best that could have been had if that is asked for."""
    scored = testbed.paced | testbed.setups[auction].as_fleet
    sample = testbed.sample(auction, (seed, _STREAM, half.draw), half.window)
    setups = [testbed.setup(auction, *run, sample) for run in runs]
    if not with_best:
        outcomes = simulate_all(setups, 1, lambda done: testbed.check("", done))
        return [(float(outcome.totals["value"][scored].sum()), 0.0) for outcome in outcomes]
    results = testbed.evaluate(setups, optimum=NO_OPTIMUM, trace_points=1)
    sums = (result.campaigns["value", "best_value"].to_numpy()[scored].sum(0) for result in results)
    return [(float(value), float(best)) for value, best in sums]
