"""The replay loop, against reading its two largest arrays once."""

import numpy as np
import pytest

from replay import synthetic_market
from replay._engine import vector_paths
from replay.auction import Auction
from replay.logs.campaigns import read_campaigns
from replay.preparation import prepare
from replay.simulation import simulate


def setup_of(market, kind):
    return prepare(market.log, Auction.parse(kind), read_campaigns(market.campaigns), None, None, {}, 0)


def two_sums(log):
    return lambda: (np.sum(log.value), np.sum(log.campaign))


@pytest.fixture(scope="module")
def dense():
    return synthetic_market(500_000, 48, 48)


@pytest.mark.parametrize("path", vector_paths())
@pytest.mark.parametrize("kind", ["second-price", "first-price", "gsp"])
def test_48_campaigns(ratio, dense, kind, path, monkeypatch):
    monkeypatch.setenv("PACER_VECTOR_PATH", path)
    setup = setup_of(dense, kind)
    ratio(lambda: simulate(setup, 200), two_sums(dense.log), target=None if path == "portable" else 3)
