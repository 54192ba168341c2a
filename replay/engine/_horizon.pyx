"""Runs a log's auctions through pacer's own rules and ledger, without the GIL."""

cimport cython
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uintptr_t

from pacer._agent.setup cimport MOST_MULTIPLIER, configure, recipe_of
from pacer._kernel.campaign cimport close_pacer, counted_steady
from pacer._kernel.hints cimport prefer_huge_pages
from pacer._kernel.ledger cimport refresh
from pacer._kernel.rules cimport ADAPTIVE, FIXED, SGD, THROTTLE, jump
from pacer._kernel.steady cimport renew_steady
from pacer._kernel.terms cimport Amounts, Recipe
from replay.engine._abreast cimport RUNS, block_bytes, run_abreast
from replay.engine._gathered cimport can_gather, run_gathered
from replay.engine._lanes cimport lane_bytes, path_named, run_in_lanes, starts_run
from replay.engine._scalar cimport run_scalar
from replay.engine.auction_format cimport read_format
from replay.engine.outcomes cimport fix_bids, totals_of
from replay.engine.state cimport Campaign, LoopState
from replay.engine.vectors cimport PORTABLE, Path
from replay.logs._columns cimport Columns, aligned_zeros, cells_of, writable_cells_of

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
    cdef void* memory
    cdef Path path
    cdef dict bidders
    cdef readonly int64_t auctions
    cdef readonly int64_t vectorised_auctions

    def __cinit__(self, configs, auction, str path, keeps_bids, bint unpaced=False, dict bidders=None):
        self.path = path_named(path)
        read_format(&self.state.format, auction)
        self.state.count = len(configs)
        self.state.many_campaigns = self.state.count > CACHED_CAMPAIGNS
        self.memory = PyMem_Calloc(1, 64 + lane_bytes() + (self.state.count + 1) * sizeof(Campaign))
        if self.memory == NULL:
            raise MemoryError()
        self.state.lanes = <void*>((<uintptr_t>self.memory + 63) & ~<uintptr_t>63)
        self.state.campaigns = <Campaign*>(<char*>self.state.lanes + lane_bytes())
        prefer_huge_pages(self.state.campaigns, self.state.count * sizeof(Campaign))
        self.bidders = dict(bidders or {})
        self.configure_all(configs)
        self.fix_some(np.array(keeps_bids, bool), unpaced)

    cdef int configure_all(self, configs) except -1:
        cdef Py_ssize_t index, kinds = len(configs.kinds), count = self.state.count
        own, memory = configs.own, np.empty(kinds * sizeof(Recipe), np.uint8)
        columns = np.array([
            own["budget"], own["horizon"], own["initial_multiplier"], own["seed"], configs.target_spends(),
            configs.step_sizes(), np.minimum(configs.max_multipliers(), MOST_MULTIPLIER), configs.kind,
        ])
        if not (np.all(columns >= 0) and np.all(columns[0] <= 1e100) and np.all(columns[7] < kinds)):
            raise ValueError("Every campaign needs a kind, a budget and a horizon.")
        cdef const double* cells = <const double*>cells_of(columns, np.float64, (8, count))
        cdef Recipe* recipes = <Recipe*>writable_cells_of(memory, np.uint8, memory.shape)
        cdef Recipe recipe
        cdef Amounts amounts
        for index in range(kinds):
            recipes[index] = recipe_of(configs.kinds[index])
        for index in range(count):
            recipe = recipes[<Py_ssize_t>cells[7 * count]]
            amounts = Amounts(cells[0], INFINITY, cells[4 * count], cells[5 * count], cells[6 * count], cells[count])
            recipe.budget = recipe.extras.budget = amounts.budget
            recipe.extras.length = self.state.campaigns[index].horizon = amounts.horizon
            recipe.multiplier = cells[2 * count]
            if recipe.rule == THROTTLE:
                recipe.settings[0] = cells[3 * count]
            configure(&self.state.campaigns[index].pacer, &recipe, &amounts)
            cells += 1
        return 0

    cdef int fix_some(self, keeps_bids, bint unpaced) except -1:
        cdef const char* keeps = <const char*>cells_of(keeps_bids, bool, (self.state.count,))
        cdef Campaign* campaign
        cdef Py_ssize_t index
        self.state.any_keeps_bids, self.state.plain_bids = keeps_bids.any(), True
        for index in range(self.state.count):
            campaign = &self.state.campaigns[index]
            campaign.keeps_bids = keeps[index] or (self.bidders and index in self.bidders)
            if campaign.keeps_bids or unpaced:
                fix_bids(&campaign.pacer)
                campaign.pacer.learner.max_multiplier = 0.0  # so that the gathering loop can run any rule on it
            self.state.any_shading |= campaign.pacer.shader != NULL
            self.state.plain_bids &= campaign.pacer.shader == NULL and campaign.pacer.max_bid == INFINITY
            self.state.any_limit |= campaign.pacer.limit != NULL
            self.state.rules |= 1 << campaign.pacer.rule
        self.state.only_sgd = self.state.rules == 1 << SGD and self.state.plain_bids and not self.state.any_limit
        for index in range(self.state.format.slots):
            self.state.may_stall |= self.state.any_limit and self.state.format.click_rates[index] != 1.0
        return 0

    def __dealloc__(self):
        cdef Py_ssize_t index
        for index in range(self.state.count if self.memory != NULL else 0):
            close_pacer(&self.state.campaigns[index].pacer)
        PyMem_Free(self.memory)

    @property
    def runs_abreast(self):
        """Whether `run_together` can take it."""
        return self.state.format.slots == 1 and self.state.plain_bids and not (self.bidders or self.state.any_limit)

    cdef int aim(self, Columns log, Py_ssize_t start, Py_ssize_t stop, top_bids, top_rows) except -1:
        cdef LoopState* state = &self.state
        if log.campaigns != self.state.count or not 0 <= start <= stop <= log.auctions:
            raise ValueError("The log or the range of auctions does not fit this engine.")
        if self.state.any_keeps_bids and log.bid == NULL:
            raise ValueError("A campaign keeps its logged bids, but the log has none.")
        state.starts, state.campaign, state.value = log.starts, log.campaign, log.value
        state.logged_bid, state.click, state.reserve, state.own_floor = log.bid, log.click, log.reserve, log.own_floor
        state.floor, state.rows = log.floor, log.rows
        shape = log.auctions, state.format.slots + 1
        state.top_bids = <double*>writable_cells_of(top_bids, np.float64, shape)
        state.top_rows = <int32_t*>writable_cells_of(top_rows, np.int32, shape)
        state.auctions_before = self.auctions - start
        return 0

    def run(self, Columns log not None, Py_ssize_t start, Py_ssize_t stop, top_bids, top_rows):
        """Run auctions `start` to `stop`, writing each one's highest bids and their positions in it."""
        cdef LoopState* state = &self.state
        memory = np.zeros((4, log.widest))
        cdef double* scratch = <double*>writable_cells_of(memory, np.float64, (4, log.widest))
        cdef Py_ssize_t auction = start, after
        self.aim(log, start, stop, top_bids, top_rows)
        state.bids, state.spends, state.multipliers = scratch, scratch + log.widest, scratch + 2 * log.widest
        while self.bidders and auction < stop:
            self.run_with_bidders(log, auction, scratch + 3 * log.widest)
            auction += 1
        with nogil:
            while auction < stop:
                if not state.may_stall and starts_run(state, auction, stop):
                    after = run_in_lanes(state, auction, stop, self.path)
                    self.vectorised_auctions += after - auction
                else:
                    after = min(auction + <Py_ssize_t>SCALAR_STRETCH, stop)
                    if self.path != PORTABLE and can_gather(state, auction, after):
                        auction = run_gathered(state, auction, after)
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
        for index in range(self.state.count):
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
        for index in range(self.state.count):
            campaign = &self.state.campaigns[index]
            campaign.tally.spend = (
                (campaign.earlier_ticks + campaign.pacer.ledger.spent_ticks) / campaign.pacer.ledger.ticks_per_unit
            )
            campaign.tally.auctions = campaign.auctions
            campaign.tally.multiplier = campaign.pacer.learner.multiplier
            campaign.tally.steady_multiplier = 0.0 if campaign.pacer.rule == FIXED else (
                counted_steady(&campaign.pacer, campaign.auctions, campaign.pacer.learner.target_spend)
            )
        return totals_of(&self.state.campaigns[0].tally, self.state.count, sizeof(Campaign))


MOST_ABREAST = RUNS


def run_together(tuple engines not None, Columns log not None, Py_ssize_t start, Py_ssize_t stop, tuple rankings):
    """As each engine's `run`, with the same bits. `rankings` has the two arrays of each."""
    cdef LoopState* states[RUNS]
    cdef Engine engine
    cdef int runs = 0
    if not 0 < len(engines) == len(set(engines)) <= RUNS:
        raise ValueError(f"From 1 to {RUNS} engines can run together.")
    for engine, (top_bids, top_rows) in zip(engines, rankings, strict=True):
        if not (<object>engine).runs_abreast:
            raise ValueError("This engine can only run alone.")
        engine.aim(log, start, stop, top_bids, top_rows)
        states[runs] = &engine.state
        runs += 1
    memory = []
    cdef void* blocks = aligned_zeros(memory, log.campaigns * block_bytes())
    cdef Path path = engine.path
    with nogil:
        run_abreast(states, runs, log.campaigns, blocks, start, stop, path)
    for engine in engines:
        engine.auctions += stop - start
