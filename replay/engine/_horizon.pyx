"""Runs a log's auctions through pacer's own rules and ledger, without the GIL."""

cimport cython
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uintptr_t

from pacer._kernel.campaign cimport close_pacer, counted_steady
from pacer._kernel.hints cimport prefer_huge_pages
from pacer._kernel.ledger cimport refresh
from pacer._kernel.rules cimport ADAPTIVE, FIXED, SGD, jump
from pacer._kernel.steady cimport renew_steady
from pacer._setup cimport configure
from replay.engine._lanes cimport LaneLoop, lane_bytes, lane_loop, starts_run
from replay.engine._scalar cimport run_scalar
from replay.engine.auction_format cimport read_format
from replay.engine.outcomes cimport fix_bids, totals_of
from replay.engine.state cimport Campaign, LoopState
from replay.logs._columns cimport Columns, writable_cells_of

from numbers import Real

import numpy as np

from pacer.errors import AmountError

cdef enum:
    SCALAR_STRETCH = 64      # auctions between looks for a run that suits the vector loop
    CACHED_CAMPAIGNS = 4096  # with more, a campaign is fetched a few auctions before it bids


@cython.final
cdef class Engine:
    """The campaigns of one replay. Its state carries over from one call of `run` to the next.

    A campaign marked in `unpaced` never learns, and one marked in `keeps_bids` also bids what the log says.
    `bidders` has the Python objects, by campaign index, that bid for themselves.
    """

    cdef LoopState state
    cdef Py_ssize_t count
    cdef void* memory
    cdef LaneLoop lane_loop
    cdef bint any_keeps_bids
    cdef dict bidders
    cdef readonly int64_t auctions
    cdef readonly int64_t vectorised_auctions

    def __cinit__(self, list configs, auction, str path, keeps_bids, bint unpaced=False, dict bidders=None):
        cdef Campaign* campaign
        self.lane_loop = lane_loop(path)
        read_format(&self.state.format, auction)
        self.count = len(configs)
        self.state.many_campaigns = self.count > CACHED_CAMPAIGNS
        self.memory = PyMem_Calloc(1, 64 + lane_bytes() + (self.count + 1) * sizeof(Campaign))
        if self.memory == NULL:
            raise MemoryError()
        self.state.lanes = <void*>((<uintptr_t>self.memory + 63) & ~<uintptr_t>63)
        self.state.campaigns = <Campaign*>(<char*>self.state.lanes + lane_bytes())
        prefer_huge_pages(self.state.campaigns, self.count * sizeof(Campaign))
        self.state.only_sgd, self.bidders = True, dict(bidders or {})
        for index, config in enumerate(tuple(configs)):
            campaign = &self.state.campaigns[<Py_ssize_t>index]
            configure(&campaign.pacer, config)
            campaign.horizon = config.horizon or 0
            campaign.keeps_bids = bool(keeps_bids[index])
            self.any_keeps_bids |= campaign.keeps_bids
            campaign.keeps_bids |= index in self.bidders
            if campaign.keeps_bids or unpaced:
                fix_bids(&campaign.pacer)
            self.state.any_shading |= campaign.pacer.shader != NULL
            self.state.only_sgd &= campaign.pacer.rule == SGD and campaign.pacer.limit == NULL
        self.state.only_sgd &= not self.state.any_shading

    def __dealloc__(self):
        cdef Py_ssize_t index
        for index in range(self.count if self.memory != NULL else 0):
            close_pacer(&self.state.campaigns[index].pacer)
        PyMem_Free(self.memory)

    def run(self, Columns log not None, Py_ssize_t start, Py_ssize_t stop, top_bids, top_rows):
        """Run auctions `start` to `stop`, writing each one's highest bids and their positions in it."""
        cdef LoopState* state = &self.state
        memory = np.zeros((4, log.widest))
        cdef double* scratch = <double*>writable_cells_of(memory, np.float64, (4, log.widest))
        cdef Py_ssize_t auction = start, after
        if log.campaigns != self.count or not 0 <= start <= stop <= log.auctions:
            raise ValueError("The log or the range of auctions does not fit this engine.")
        if self.any_keeps_bids and log.bid == NULL:
            raise ValueError("A campaign keeps its logged bids, but the log has none.")
        state.starts, state.campaign, state.value = log.starts, log.campaign, log.value
        state.logged_bid, state.click, state.reserve, state.own_floor = log.bid, log.click, log.reserve, log.own_floor
        state.floor = log.floor
        state.bids, state.spends, state.multipliers = scratch, scratch + log.widest, scratch + 2 * log.widest
        shape = log.auctions, state.format.slots + 1
        state.top_bids = <double*>writable_cells_of(top_bids, np.float64, shape)
        state.top_rows = <int32_t*>writable_cells_of(top_rows, np.int32, shape)
        state.auctions_before = self.auctions - start
        while self.bidders and auction < stop:
            self.run_with_bidders(log, auction, scratch + 3 * log.widest)
            auction += 1
        with nogil:
            while auction < stop:
                if starts_run(state, auction, stop):
                    after = self.lane_loop(state, auction, stop)
                    self.vectorised_auctions += after - auction
                else:
                    after = min(auction + <Py_ssize_t>SCALAR_STRETCH, stop)
                    run_scalar(state, auction, after)
                auction = after
        self.auctions += stop - start

    cdef int run_with_bidders(self, Columns log, Py_ssize_t auction, double* bids) except -1:
        """One auction, in which the Python bidders' bids take the place of logged ones."""
        cdef Py_ssize_t first = log.starts[auction], row
        asked = []
        for row in range(first, log.starts[auction + 1]):
            bids[row - first] = 0.0 if log.bid == NULL else log.bid[row]
            if self.state.campaigns[log.campaign[row]].keeps_bids and log.campaign[row] in self.bidders:
                bidder = self.bidders[log.campaign[row]]
                bid = bidder.bid(log.value[row])
                if not (isinstance(bid, Real) and 0 <= bid < INFINITY):
                    raise AmountError(f"{bidder!r:.80} bid {bid!r:.40}. A bid is a finite number, 0 or more.")
                bids[row - first] = bid
                self.state.campaigns[log.campaign[row]].last_spend = 0.0
                asked.append((bidder, log.campaign[row]))
        self.state.logged_bid = bids - first
        run_scalar(&self.state, auction, auction + 1)
        for bidder, campaign in asked:
            bidder.observe(self.state.campaigns[<Py_ssize_t>campaign].last_spend)
        return 0

    def renew(self, double share):
        """Give every campaign its budget again; or, for the last period, a share of it. Multipliers carry over."""
        cdef Campaign* campaign
        cdef Py_ssize_t index
        for index in range(self.count):
            campaign = &self.state.campaigns[index]
            steady = counted_steady(&campaign.pacer, campaign.auctions, campaign.pacer.learner.target_spend)
            renew_steady(&campaign.pacer.steady)
            campaign.pacer.steady.last_auction = campaign.auctions
            campaign.earlier_ticks += campaign.pacer.ledger.spent_ticks
            campaign.pacer.ledger.spent_ticks = campaign.tally.ran_out_at = 0
            if 0.0 <= share < 1.0:
                campaign.pacer.ledger.budget_ticks = <int64_t>(share * campaign.pacer.ledger.budget_ticks)
            refresh(&campaign.pacer.ledger)
            if campaign.pacer.rule == ADAPTIVE:  # which bends μ as a period ends, to land its budget
                jump(ADAPTIVE, &campaign.pacer.learner, steady)
                campaign.pacer.learner.memory.adaptive.left = campaign.pacer.ledger.remaining
                campaign.pacer.learner.memory.adaptive.rounds_left = share * campaign.horizon

    def totals(self):
        """Each campaign's figures so far, as packed tallies."""
        cdef Campaign* campaign
        cdef Py_ssize_t index
        for index in range(self.count):
            campaign = &self.state.campaigns[index]
            campaign.tally.spend = (
                (campaign.earlier_ticks + campaign.pacer.ledger.spent_ticks) / campaign.pacer.ledger.ticks_per_unit
            )
            campaign.tally.auctions = campaign.auctions
            campaign.tally.multiplier = campaign.pacer.learner.multiplier
            campaign.tally.steady_multiplier = 0.0 if campaign.pacer.rule == FIXED else (
                counted_steady(&campaign.pacer, campaign.auctions, campaign.pacer.learner.target_spend)
            )
        return totals_of(&self.state.campaigns[0].tally, self.count, sizeof(Campaign))
