"""A slice of `make simulate`. A failure names its seed: python -m tests.support.simulation SEED 1"""

from tests.support.simulation import run_schedules

SCHEDULES = 1000


def test_no_schedule_breaks_an_invariant():
    outcomes = run_schedules(range(SCHEDULES))
    # They must press against the budget and meet the rarer events, or they would prove nothing.
    assert outcomes["pressed"] > SCHEDULES / 2
    assert min(outcomes["recovered"], outcomes["remade"]) > SCHEDULES / 50
    assert outcomes["switches"] > SCHEDULES
    assert outcomes["over"] < SCHEDULES / 20
