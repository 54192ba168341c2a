"""Runs seeded schedules of faults: each seed for one campaign, and again for campaigns in groups.

python -m tests.support.schedules FIRST_SEED COUNT
"""

import logging
import sys
from collections import Counter
from multiprocessing import Pool

from pacer.shared import syncer
from tests.support.group_simulation import GroupWorld
from tests.support.simulation import World
from tests.support.stage import OUTCOMES, OverError


def run_schedule(kind, seed):
    world, open_store = kind(seed), syncer.open_store
    syncer.open_store = lambda *_: world.connecting
    try:
        world.run()
    except OverError:
        OUTCOMES["over"] += 1
    except Exception as error:
        raise AssertionError(f"The {kind.__name__} with seed {seed} failed: {error!r}") from error
    finally:
        syncer.open_store = open_store
        for worker in world.everyone:
            worker.owner._syncer.abandon()


def run_schedules(seeds, kinds=(World, GroupWorld)):
    OUTCOMES.clear()
    logging.disable()
    try:
        for seed in seeds:
            for kind in kinds:
                run_schedule(kind, seed)
    finally:
        logging.disable(logging.NOTSET)
    return OUTCOMES + Counter(schedules=len(seeds))


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    parts = [range(start, min(start + 5000, first + count)) for start in range(first, first + count, 5000)]
    total = Counter()
    with Pool() as pool:
        for outcomes in pool.imap(run_schedules, parts):
            print(dict(total := total + outcomes), flush=True)
