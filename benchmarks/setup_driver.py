"""Times setting up a million campaigns, from their table to the compiled engine, in this tree or in release 511b132."""

from time import perf_counter

import replay
from replay.auction import Auction
from replay.preparation import prepare

try:
    from replay.engine.simulation import _engine
    from replay.logs.campaign_reader import read_campaigns
    from replay.preparation import Funding

    FUNDING = [Funding()]
except ImportError:
    from replay.simulation import _engine

    from replay.logs.campaigns import read_campaigns

    FUNDING = [None, None]

log, table = replay.synthetic_market(2_000_000, 1_000_000, 8)
started = perf_counter()
engine = _engine(prepare(log, Auction.parse("second-price"), read_campaigns(table), *FUNDING, {}, 0), False)
print(perf_counter() - started)
