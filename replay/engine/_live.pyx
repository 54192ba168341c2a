"""The engine whose campaigns are live agents' accounts: on clock time, or in a fleet."""

cimport cython
from libc.math cimport NAN, isnan
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.stdlib cimport free

from pacer._agent.membership cimport Membership
from pacer._agent.setup cimport amend, no_change, open_account
from pacer._agent.status cimport next_learner
from pacer._kernel.campaign cimport Account, close_account, counted_steady, timed_steady
from pacer._kernel.ledger cimport from_ticks
from replay.engine._chosen cimport Chosen
from replay.engine._rivals cimport Rivals
from replay.engine.auction_format cimport read_format
from replay.engine.market cimport Addresses, Market, Score, follow_tick
from replay.engine.outcomes cimport fix_bids, totals_of
from replay.logs._columns cimport Columns, aligned_zeros, cells_of, writable_cells_of

import numpy as np

from pacer.config import AgentConfig


cdef void keep_bids(Account* account) noexcept:
    fix_bids(&account.pacer)
    free(account.holds.tags)
    account.holds.tags = NULL


@cython.final
@cython.no_gc_clear
cdef class LiveEngine:
    """It has the calls of `Engine`. Every bill comes `bill_delay` seconds after its auction. Losses are silent,
    as in a live service, unless the delay is 0 or the exchange tells a campaign that learns its bids.

    With `seats`, the campaigns are one fleet's, and those are their handles. A second thread runs its errands if it is
    `helped`. With no seats they bid against each other, and those from `split` on are left to a second thread.
    """

    cdef Market market
    cdef Rivals rivals   # one of these two is None
    cdef Chosen chosen
    cdef Py_ssize_t accounts  # the campaigns', the groups', and last the one that keeps a fleet's curves
    cdef double* kept_steady  # by campaign; NaN for none
    cdef bint unpaced, any_keeps_bids
    cdef list arrays, memberships, schedules
    cdef readonly int64_t auctions

    def __cinit__(
        self, configs, auction, keeps_bids, double bill_delay, groups=(), seats=None, Py_ssize_t split=0,
        bint helped=False,
    ):
        cdef Market* market = &self.market
        cdef Py_ssize_t count = len(configs), index
        cdef tuple listed = tuple(configs.opening())[:count], above = tuple(groups and groups.opening())
        cdef list wholes = configs.whole_budgets().tolist()
        if len(listed) != count or len(wholes) != count:
            raise ValueError("Every campaign needs its settings.")
        read_format(&market.format, auction)
        self.arrays, self.schedules, self.memberships = [np.array(keeps_bids, np.uint8)], [], []
        market.keeps_bids = <const uint8_t*>cells_of(self.arrays[0], np.uint8, (count,))
        self.unpaced, self.any_keeps_bids = self.arrays[0].all(), self.arrays[0].any()
        market.accounts = <Account*>aligned_zeros(self.arrays, (count + len(above) + 1) * sizeof(Account))
        market.addresses = <Addresses*>aligned_zeros(self.arrays, count * sizeof(Addresses))
        market.scores = <Score*>aligned_zeros(self.arrays, count * sizeof(Score))
        self.kept_steady = <double*>aligned_zeros(self.arrays, count * sizeof(double))
        market.count, market.bill_delay, self.accounts = count, bill_delay, count + len(above) + 1
        pool = AgentConfig(budget=0, horizon=1, bid_shading="value")
        for index, config in enumerate((*listed, *above, pool)):
            self.schedules.append(open_account(&market.accounts[index], config))
        for index in range(count):
            market.scores[index].whole, self.kept_steady[index] = wholes[index], NAN
        for index in range(self.accounts - 1):
            self.take_on_terms(index)
        if above:
            self.join_groups(listed, above)
        if seats is None:
            self.rivals = Rivals()
            self.rivals.open(market, 0 if above else split)
        else:
            self.chosen = Chosen()
            self.chosen.open(market, seats, &market.accounts[self.accounts - 1], helped)

    cdef void take_on_terms(self, Py_ssize_t index) noexcept:
        cdef Account* account = &self.market.accounts[index]
        if self.market.keeps_bids[index] if index < self.market.count else self.unpaced:
            keep_bids(account)
        if index < self.market.count:
            follow_tick(&self.market.scores[index], account)
        self.market.any_shading |= account.pacer.shader != NULL
        self.market.ticks_change |= account.outgrown

    cdef int join_groups(self, tuple configs, tuple groups) except -1:
        cdef Membership membership
        cdef dict chains = {None: ()}
        for index, config in (*enumerate(groups, self.market.count), *enumerate(configs)):
            if config.is_group or config.group is not None:
                self.memberships.append(membership := Membership(index, config.campaign))
                membership.attach(&self.market.accounts[<Py_ssize_t>index], config.is_group)
                (<object>membership).join(chains[config.group])
            if config.is_group:
                chains[config.campaign] = (membership, *chains[config.group])
        return 0

    def __dealloc__(self):
        for index in range(self.accounts):
            close_account(&self.market.accounts[index])

    def run(self, Columns log not None, Py_ssize_t start, Py_ssize_t stop, top_bids, top_rows):
        cdef Market* market = &self.market
        shape = log.auctions, market.format.slots + 1
        market.top_bids = <double*>writable_cells_of(top_bids, np.float64, shape)
        market.top_rows = <int32_t*>writable_cells_of(top_rows, np.int32, shape)
        if log.campaigns != market.count or not 0 <= start <= stop <= log.auctions or (
            log.time == NULL and self.chosen is None
        ):
            raise ValueError("The log or the range of auctions does not fit this engine.")
        market.starts, market.campaign, market.value, market.click = log.starts, log.campaign, log.value, log.click
        market.reserve, market.time, market.own_floor, market.floor = log.reserve, log.time, log.own_floor, log.floor
        market.logged_bid, market.auctions_before = log.bid if self.any_keeps_bids else NULL, self.auctions - start
        if self.chosen is None:
            self.rivals.run(start, stop, log.widest)
        else:
            self.chosen.run(start, stop, log.widest)
        self.auctions += stop - start

    def change_budgets(self, Py_ssize_t index, before, after, double now, bint keeps_steady):
        """As `set_budget` would. Groups count on from the last campaign. With `keeps_steady`, what follows is too
        short to tell a steady multiplier by."""
        if not 0 <= index < self.accounts - 1:
            raise ValueError("The engine has no such campaign or group.")
        if self.chosen is None:
            self.rivals.settle_up(index, now)
        else:
            self.chosen.settle_up(index, now)
        if keeps_steady and index < self.market.count:
            self.kept_steady[index] = self.steady(index)
        self.schedules.append(amend(&self.market.accounts[index], before, after, no_change(), now))
        self.take_on_terms(index)
        if self.chosen is None and index < self.market.count:
            self.rivals.review(index)

    cdef double steady(self, Py_ssize_t index) noexcept:
        cdef const Account* account = &self.market.accounts[index]
        if self.market.keeps_bids[index]:
            return 0.0
        if not isnan(self.kept_steady[index]):
            return self.kept_steady[index]
        if account.timed:
            return timed_steady(account)
        return counted_steady(&account.pacer, account.counts.auctions, account.pacer.learner.target_spend)

    def totals(self):
        cdef Score* score
        cdef Account* account
        cdef Py_ssize_t index
        for index in range(self.market.count):
            score, account = &self.market.scores[index], &self.market.accounts[index]
            score.tally.spend = from_ticks(&score.won, score.won.spent_ticks)
            score.tally.auctions = account.counts.auctions + (
                self.rivals.uncounted(index) if self.chosen is None else self.chosen.choice.quotes[index].auctions
            )
            score.tally.multiplier, score.tally.steady_multiplier = next_learner(account).multiplier, self.steady(index)
        return totals_of(&self.market.scores[0].tally, self.market.count, sizeof(Score))
