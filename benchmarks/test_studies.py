"""Many runs on two cores, against the same on one, and the whole study against the clock."""

from functools import partial

import pytest

import replay

RULES = ["sgd", "ogd", "adam", "mu"]
JOBS = {
    "tune": partial(replay.tune, algorithm=["sgd", "adam"]),
    "compare": partial(replay.compare, algorithm=RULES, repeats=4),
    "study": partial(replay.study, algorithm=RULES, passes=[1, 2, 5], repeats=2, checkpoint=False),
}


@pytest.fixture(scope="module")
def market():
    return replay.synthetic_market()


@pytest.mark.parametrize("name", JOBS)
def test_two_workers(ratio, market, name):
    job = partial(JOBS[name], *market)
    ratio(partial(job, workers=2), partial(job, workers=1), target=round(1 / 1.7, 3), rounds=3)


def test_the_whole_study(note):
    seconds = replay.study(workers=2, checkpoint=False).scope.seconds
    note(f"{seconds:6.0f} s  target 300: {'met' if seconds <= 300 else 'MISSED'}")
