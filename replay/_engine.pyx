"""The auction loop. It runs pacer's own rules and ledger, without the GIL.

An auction is three steps: price every bid, rank them, then teach every bidder and bill the winners. When the
same campaigns meet in auction after auction, their learners are laid out field by field in `Lanes`, and the
compiler vectorises the first and last steps. That code is compiled once for each vector path.
"""

cimport cython
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uintptr_t
from libc.string cimport memcmp, memset

from pacer._account cimport Pacer, configure
from pacer._hints cimport prefer_huge_pages, prefetch
from pacer._ledger cimport Ledger, book, refresh
from pacer._rules cimport (
    ADAM, ADAPTIVE, FIXED, MU, OFTRL, OGD, OMD, PID, SGD, THROTTLE, Learner, Rule, learn, note_win, paced_bid,
)
from replay._columns cimport Columns, Format, check_ranking, read_format
from replay._outcomes cimport Tally, charge, fix_bids, note_running_out, totals_of
from replay._rank cimport (
    MAX_DEPTH, MAX_LANES, pacer_has_avx2, pacer_has_avx512, rank_avx2, rank_avx512,
    rank_portable, Podium, close_podium, enter_podium, open_podium,
)

from numbers import Real

import numpy as np

from pacer.errors import AmountError

cdef extern from *:
    """
    #define PACER_LANE_STRIDE (PACER_MAX_LANES + 8) /* not a power of two: fields would share cache sets */
    #define PACER_LEARNER_FIELDS (sizeof(struct __pyx_t_5pacer_6_rules_Learner) / sizeof(double))
    #define PACER_STATE_FIELDS (offsetof(struct __pyx_t_5pacer_6_rules_Learner, max_value) / sizeof(double))
    PACER_FLATTEN static Py_ssize_t lanes_portable(void *, Py_ssize_t, Py_ssize_t);
    PACER_FLATTEN PACER_AVX2 static Py_ssize_t lanes_avx2(void *, Py_ssize_t, Py_ssize_t);
    PACER_FLATTEN PACER_AVX512 static Py_ssize_t lanes_avx512(void *, Py_ssize_t, Py_ssize_t);
    """
    enum:
        LANE_STRIDE "PACER_LANE_STRIDE"
        LEARNER_FIELDS "PACER_LEARNER_FIELDS"
        STATE_FIELDS "PACER_STATE_FIELDS"

cdef enum:
    MIN_LANES = 8  # narrower auctions, or shorter runs of them, do not repay the move into lanes
    MIN_RUN = 4
    CACHED_CAMPAIGNS = 4096  # with more, a campaign is fetched a few auctions before it bids
    AUCTIONS_AHEAD = 3

cdef enum Path:
    PORTABLE
    AVX2
    AVX512

cdef struct Campaign:  # aligned so that a losing bid touches only its first two cache lines
    int64_t auctions
    Pacer pacer
    Tally tally
    bint keeps_bids
    double last_spend
    double earlier_ticks  # spent before the last renewal
    double horizon
    char padding[40]

cdef struct Lanes:
    double learner[LEARNER_FIELDS][LANE_STRIDE]
    double rule[LANE_STRIDE]  # FIXED once the budget is gone, when an agent stops learning
    double remaining[LANE_STRIDE]
    double keeps_bids[LANE_STRIDE]
    double offer[LANE_STRIDE]
    double bid[LANE_STRIDE]

cdef struct Market:
    Format format
    bint only_sgd
    Campaign* campaigns
    Lanes* lanes
    const int64_t* starts
    const int32_t* campaign
    const double* value
    const double* logged_bid
    const int32_t* click
    const double* reserve
    double* bids    # scratch, as wide as the widest auction
    double* spends  # likewise; all zero between auctions
    double* multipliers
    double* top_bids
    int32_t* top_rows
    int64_t auctions_before

ctypedef Py_ssize_t (*LaneLoop)(void*, Py_ssize_t, Py_ssize_t) noexcept nogil


def vector_paths():
    """The paths that this machine can run, the widest last."""
    return ["portable"] + ["avx2"] * pacer_has_avx2() + ["avx512"] * pacer_has_avx512()


cdef inline Campaign* award(
    Market* market, Py_ssize_t auction, int slot, Py_ssize_t row, double spend, Learner* learner
) noexcept nogil:
    """`learner` is the winner's own, or NULL where no campaign has a limit on return."""
    cdef Campaign* winner = &market.campaigns[market.campaign[row]]
    cdef Ledger* ledger = &winner.pacer.ledger
    book(ledger, spend)
    cdef double value = market.format.click_rates[slot] * market.value[row]
    winner.tally.value += value
    if learner != NULL:
        note_win(&winner.pacer.limit, winner.pacer.rule, learner, value, spend)
    winner.tally.wins += 1
    winner.last_spend = spend
    if market.click != NULL:
        winner.tally.clicks += market.click[row]
    note_running_out(&winner.tally, ledger.budget_ticks, ledger.spent_ticks, market.auctions_before + auction)
    return winner


cdef inline void run_one(Market* market, Py_ssize_t auction, int depth) noexcept nogil:
    cdef Py_ssize_t first = market.starts[auction]
    cdef int width = market.starts[auction + 1] - first
    cdef double* top = market.top_bids + auction * depth
    cdef int32_t* rows = market.top_rows + auction * depth
    cdef Campaign* campaign
    cdef int position, slot
    for position in range(width):
        campaign = &market.campaigns[market.campaign[first + position]]
        campaign.auctions += 1
        market.bids[position] = paced_bid(
            &campaign.pacer.learner,
            (market.logged_bid if campaign.keeps_bids else market.value)[first + position],
            campaign.pacer.ledger.remaining,
        )
    rank_portable(market.bids, width, depth, top, rows)
    cdef double spends[MAX_DEPTH]
    cdef int winners = charge(&market.format, market.reserve, auction, depth, top, spends)
    for slot in range(winners):
        market.spends[rows[slot]] = spends[slot]
    for position in range(width):
        campaign = &market.campaigns[market.campaign[first + position]]
        if campaign.pacer.ledger.remaining > 0.0:
            learn(campaign.pacer.rule, &campaign.pacer.learner, market.spends[position])
    for slot in range(winners):
        campaign = &market.campaigns[market.campaign[first + rows[slot]]]
        award(market, auction, slot, first + rows[slot], spends[slot], &campaign.pacer.learner)
        market.spends[rows[slot]] = 0.0


cdef inline void run_one_sgd(Market* market, Py_ssize_t auction) noexcept nogil:
    """One slot and the default rule, in one pass: each bidder learns as a loser, and the winner is done over."""
    cdef Py_ssize_t first = market.starts[auction], position
    cdef Py_ssize_t width = market.starts[auction + 1] - first
    cdef const int32_t* bidders = market.campaign + first
    cdef const double* values = market.value + first
    cdef Campaign* campaigns = market.campaigns
    cdef Campaign* campaign
    cdef double* bids = market.bids
    cdef double* multipliers = market.multipliers
    cdef double* top = market.top_bids + 2 * auction
    cdef int32_t* rows = market.top_rows + 2 * auction
    cdef double spend = 0.0, bid
    cdef Podium podium
    open_podium(&podium)
    for position in range(width):
        campaign = &campaigns[bidders[position]]
        campaign.auctions += 1
        multipliers[position] = campaign.pacer.learner.multiplier
        bid = bids[position] = paced_bid(&campaign.pacer.learner, values[position], campaign.pacer.ledger.remaining)
        enter_podium(&podium, bid, position)
        if campaign.pacer.ledger.remaining > 0.0:
            learn(SGD, &campaign.pacer.learner, 0.0)
    close_podium(&podium, bids, width, top, rows)
    if charge(&market.format, market.reserve, auction, 2, top, &spend):
        campaign = award(market, auction, 0, first + rows[0], spend, NULL)
        campaign.pacer.learner.multiplier = multipliers[rows[0]]
        learn(SGD, &campaign.pacer.learner, spend)


cdef inline void fetch_bidders(const Market* market, Py_ssize_t auction) noexcept nogil:
    cdef Py_ssize_t row
    for row in range(market.starts[auction], market.starts[auction + 1]):
        prefetch(&market.campaigns[market.campaign[row]], 0)
        prefetch(&market.campaigns[market.campaign[row]], 64)


cdef inline bint same_bidders(const Market* market, Py_ssize_t auction, Py_ssize_t other) noexcept nogil:
    cdef const int64_t* starts = market.starts
    cdef int64_t width = starts[auction + 1] - starts[auction]
    return (
        starts[other + 1] - starts[other] == width
        and market.campaign[starts[other] + width - 1] == market.campaign[starts[auction] + width - 1]
        and memcmp(market.campaign + starts[other], market.campaign + starts[auction], 4 * width) == 0
    )


cdef inline bint starts_run(const Market* market, Py_ssize_t auction, Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t other
    if auction + MIN_RUN > stop:
        return False
    if not MIN_LANES <= market.starts[auction + 1] - market.starts[auction] <= MAX_LANES:
        return False
    for other in range(auction + 1, auction + MIN_RUN):
        if not same_bidders(market, auction, other):
            return False
    return True


# Once these two are inlined, the compiler drops the copy of every field that a rule does not touch.
cdef inline void from_lane(const Lanes* lanes, Py_ssize_t lane, Learner* learner) noexcept nogil:
    cdef int field
    for field in range(LEARNER_FIELDS):
        (<double*>learner)[field] = lanes.learner[field][lane]


cdef inline void to_lane(Lanes* lanes, Py_ssize_t lane, const Learner* learner, int fields) noexcept nogil:
    cdef int field
    for field in range(fields):
        lanes.learner[field][lane] = (<const double*>learner)[field]


cdef inline void bid_lanes(Lanes* lanes, Py_ssize_t width, const double* offers) noexcept nogil:
    cdef Learner learner
    cdef Py_ssize_t lane
    for lane in range(width):
        from_lane(lanes, lane, &learner)
        lanes.bid[lane] = paced_bid(&learner, offers[lane], lanes.remaining[lane])


cdef inline void lose_lanes(Lanes* lanes, Py_ssize_t width, int rules, Rule rule) noexcept nogil:
    cdef Learner learner
    cdef Py_ssize_t lane
    if rules & (1 << rule):
        for lane in range(width):
            from_lane(lanes, lane, &learner)
            if lanes.rule[lane] == <double>rule:
                learn(rule, &learner, 0.0)
            to_lane(lanes, lane, &learner, STATE_FIELDS)


cdef inline void publish_budget(Lanes* lanes, Py_ssize_t lane, const Pacer* pacer) noexcept nogil:
    lanes.remaining[lane] = pacer.ledger.remaining
    if pacer.ledger.remaining <= 0.0:
        lanes.rule[lane] = <double>FIXED


cdef inline const double* offers_in(
    Market* market, Py_ssize_t auction, Py_ssize_t width, bint any_keeps_bids
) noexcept nogil:
    """What each lane bids from: its value, or its logged bid."""
    cdef Py_ssize_t first = market.starts[auction], lane
    cdef Lanes* lanes = market.lanes
    # Each auction waits on the last, so the processor does not run far enough ahead to fetch by itself.
    for lane in range(0, width, 8):
        prefetch(market.value + first + lane, 4096)
        prefetch(market.campaign + first + lane, 2048)
    if not any_keeps_bids:
        return market.value + first
    for lane in range(width):
        lanes.offer[lane] = (market.logged_bid if lanes.keeps_bids[lane] else market.value)[first + lane]
    return lanes.offer


cdef inline Py_ssize_t run_lanes(
    Market* market, Py_ssize_t start, Py_ssize_t stop, int depth, Path path, bint only_sgd
) noexcept nogil:
    """Run auctions from `start` for as long as the bidders stay the same. Returns the next auction.

    Every lane learns as a loser and prices its next bid, and then the few winners are done over. That way
    the slow vector divisions need not wait for the ranking, and the processor runs the two side by side.
    """
    cdef Lanes* lanes = market.lanes
    cdef const int32_t* bidders = market.campaign + market.starts[start]
    cdef Py_ssize_t width = market.starts[start + 1] - market.starts[start]
    cdef Py_ssize_t auction = start, lane
    cdef double top[MAX_DEPTH]
    cdef int32_t rows[MAX_DEPTH]
    cdef double spends[MAX_DEPTH]
    cdef Learner winning[MAX_DEPTH]
    cdef Campaign* campaign
    cdef const double* offers
    cdef int rules = 0, slot, winners
    cdef bint any_keeps_bids = False, more = True

    for lane in range(width):
        campaign = &market.campaigns[bidders[lane]]
        to_lane(lanes, lane, &campaign.pacer.learner, LEARNER_FIELDS)
        lanes.rule[lane] = <double>campaign.pacer.rule
        lanes.keeps_bids[lane] = campaign.keeps_bids
        publish_budget(lanes, lane, &campaign.pacer)
        rules |= 1 << campaign.pacer.rule
        any_keeps_bids |= campaign.keeps_bids
    for lane in range(width, width + 8):
        lanes.bid[lane] = 0.0

    memset(spends, 0, sizeof(spends))
    offers = offers_in(market, start, width, any_keeps_bids)
    bid_lanes(lanes, width, offers)
    while more:
        if path == AVX512:
            rank_avx512(lanes.bid, width, depth, top, rows)
        elif path == AVX2:
            rank_avx2(lanes.bid, width, depth, top, rows)
        else:
            rank_portable(lanes.bid, width, depth, top, rows)
        for slot in range(depth):
            market.top_bids[auction * depth + slot] = top[slot]
            market.top_rows[auction * depth + slot] = rows[slot]
        winners = charge(&market.format, market.reserve, auction, depth, top, spends)
        for slot in range(depth - 1):
            from_lane(lanes, rows[slot], &winning[slot])

        lose_lanes(lanes, width, rules, SGD)
        if not only_sgd:
            lose_lanes(lanes, width, rules, OGD)
            lose_lanes(lanes, width, rules, OMD)
            lose_lanes(lanes, width, rules, OFTRL)
            lose_lanes(lanes, width, rules, ADAM)
            lose_lanes(lanes, width, rules, MU)
            lose_lanes(lanes, width, rules, PID)
            lose_lanes(lanes, width, rules, THROTTLE)
            lose_lanes(lanes, width, rules, ADAPTIVE)
        more = auction + 1 < stop and same_bidders(market, start, auction + 1)
        if more:
            offers = offers_in(market, auction + 1, width, any_keeps_bids and not only_sgd)
            bid_lanes(lanes, width, offers)

        for slot in range(depth - 1):
            if slot < winners:
                lane = rows[slot]
                campaign = award(
                    market, auction, slot, market.starts[auction] + lane, spends[slot], NULL if only_sgd else &winning[slot]
                )
                learn(SGD if only_sgd else campaign.pacer.rule, &winning[slot], spends[slot])
                to_lane(lanes, lane, &winning[slot], 2 if only_sgd else STATE_FIELDS)
                publish_budget(lanes, lane, &campaign.pacer)
                lanes.bid[lane] = paced_bid(&winning[slot], offers[lane], campaign.pacer.ledger.remaining)
        auction += 1

    for lane in range(width):
        campaign = &market.campaigns[bidders[lane]]
        from_lane(lanes, lane, &campaign.pacer.learner)
        campaign.auctions += auction - start
    return auction


cdef inline Py_ssize_t run_lanes_by_case(
    Market* market, Py_ssize_t start, Py_ssize_t stop, Path path
) noexcept nogil:
    """Constants keep the ranking and the winners in registers, so the usual cases get a copy each."""
    cdef int depth = market.format.slots + 1
    if depth == 2 and market.only_sgd:
        return run_lanes(market, start, stop, 2, path, True)
    if depth == 4 and market.only_sgd:
        return run_lanes(market, start, stop, 4, path, True)
    if depth == 2:
        return run_lanes(market, start, stop, 2, path, False)
    if depth == 4:
        return run_lanes(market, start, stop, 4, path, False)
    return run_lanes(market, start, stop, depth, path, False)


cdef Py_ssize_t lanes_portable "lanes_portable"(void* market, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    return run_lanes_by_case(<Market*>market, start, stop, PORTABLE)


cdef Py_ssize_t lanes_avx2 "lanes_avx2"(void* market, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    return run_lanes_by_case(<Market*>market, start, stop, AVX2)


cdef Py_ssize_t lanes_avx512 "lanes_avx512"(void* market, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    return run_lanes_by_case(<Market*>market, start, stop, AVX512)


@cython.final
cdef class Engine:
    """The campaigns of one replay. Its state carries over from one call of `run` to the next.

    A campaign marked in `unpaced` never learns, and one marked in `keeps_bids` also bids what the log says.
    `bidders` has the Python objects, by campaign index, that bid for themselves.
    """

    cdef Market market
    cdef Py_ssize_t count
    cdef void* memory
    cdef LaneLoop lane_loop
    cdef bint any_keeps_bids
    cdef dict bidders
    cdef readonly int64_t auctions
    cdef readonly int64_t vectorised_auctions

    def __cinit__(self, list configs, auction, str path, keeps_bids, bint unpaced=False, dict bidders=None):
        cdef Campaign* campaign
        if path not in vector_paths():
            raise ValueError(f"This machine has no vector path {path!r}; it has {', '.join(vector_paths())}.")
        self.lane_loop = lanes_avx512 if path == "avx512" else lanes_avx2 if path == "avx2" else lanes_portable
        read_format(&self.market.format, auction)
        self.count = len(configs)
        self.memory = PyMem_Calloc(1, 64 + sizeof(Lanes) + (self.count + 1) * sizeof(Campaign))
        if self.memory == NULL:
            raise MemoryError()
        self.market.lanes = <Lanes*>((<uintptr_t>self.memory + 63) & ~<uintptr_t>63)
        self.market.campaigns = <Campaign*>(self.market.lanes + 1)
        prefer_huge_pages(self.market.campaigns, self.count * sizeof(Campaign))
        self.market.only_sgd, self.bidders = True, dict(bidders or {})
        for index, config in enumerate(tuple(configs)):
            campaign = &self.market.campaigns[<Py_ssize_t>index]
            configure(&campaign.pacer, config)
            campaign.horizon = config.horizon or 0
            campaign.keeps_bids = bool(keeps_bids[index])
            self.any_keeps_bids |= campaign.keeps_bids
            campaign.keeps_bids |= index in self.bidders
            if campaign.keeps_bids or unpaced:
                fix_bids(&campaign.pacer)
            self.market.only_sgd &= campaign.pacer.rule == SGD and campaign.pacer.limit.ratio <= 1.0

    def __dealloc__(self):
        PyMem_Free(self.memory)

    def run(
        self,
        Columns log not None,
        Py_ssize_t start,
        Py_ssize_t stop,
        double[:, ::1] top_bids not None,
        int32_t[:, ::1] top_rows not None,
    ):
        """Run auctions `start` to `stop`, writing each one's highest bids and their positions in it."""
        cdef Market* market = &self.market
        cdef int depth = market.format.slots + 1
        cdef double[:, ::1] scratch = np.zeros((4, log.widest))
        cdef Py_ssize_t auction = start, after
        if log.campaigns != self.count or not 0 <= start <= stop <= log.auctions:
            raise ValueError("The log or the range of auctions does not fit this engine.")
        if self.any_keeps_bids and log.bid == NULL:
            raise ValueError("A campaign keeps its logged bids, but the log has none.")
        check_ranking(log, &market.format, top_bids, top_rows)
        market.starts, market.campaign, market.value = log.starts, log.campaign, log.value
        market.logged_bid, market.click, market.reserve = log.bid, log.click, log.reserve
        market.bids, market.spends, market.multipliers = &scratch[0, 0], &scratch[1, 0], &scratch[3, 0]
        market.top_bids, market.top_rows = &top_bids[0, 0], &top_rows[0, 0]
        market.auctions_before = self.auctions - start
        while self.bidders and auction < stop:
            self.run_with_bidders(log, auction, &scratch[2, 0])
            auction += 1
        with nogil:
            while auction < stop:
                if starts_run(market, auction, stop):
                    after = self.lane_loop(market, auction, stop)
                    self.vectorised_auctions += after - auction
                    auction = after
                    continue
                if self.count > CACHED_CAMPAIGNS and auction + AUCTIONS_AHEAD < stop:
                    fetch_bidders(market, auction + AUCTIONS_AHEAD)
                if depth == 2 and market.only_sgd:
                    run_one_sgd(market, auction)
                elif depth == 2:
                    run_one(market, auction, 2)
                else:
                    run_one(market, auction, depth)
                auction += 1
        self.auctions += stop - start

    cdef int run_with_bidders(self, Columns log, Py_ssize_t auction, double* bids) except -1:
        """One auction, in which the Python bidders' bids take the place of logged ones."""
        cdef Py_ssize_t first = log.starts[auction], row
        asked = []
        for row in range(first, log.starts[auction + 1]):
            bids[row - first] = 0.0 if log.bid == NULL else log.bid[row]
            if self.market.campaigns[log.campaign[row]].keeps_bids and log.campaign[row] in self.bidders:
                bidder = self.bidders[log.campaign[row]]
                bid = bidder.bid(log.value[row])
                if not (isinstance(bid, Real) and 0 <= bid < INFINITY):
                    raise AmountError(f"{bidder!r:.80} bid {bid!r:.40}. A bid is a finite number, 0 or more.")
                bids[row - first] = bid
                self.market.campaigns[log.campaign[row]].last_spend = 0.0
                asked.append((bidder, log.campaign[row]))
        self.market.logged_bid = bids - first
        run_one(&self.market, auction, self.market.format.slots + 1)
        for bidder, campaign in asked:
            bidder.observe(self.market.campaigns[<Py_ssize_t>campaign].last_spend)
        return 0

    def renew(self):
        """Give every campaign its whole budget again. Its multiplier carries over."""
        cdef Campaign* campaign
        cdef Py_ssize_t index
        for index in range(self.count):
            campaign = &self.market.campaigns[index]
            campaign.earlier_ticks += campaign.pacer.ledger.spent_ticks
            campaign.pacer.ledger.spent_ticks = 0
            refresh(&campaign.pacer.ledger)
            if campaign.pacer.rule == ADAPTIVE:
                campaign.pacer.learner.memory.adaptive.left = campaign.pacer.ledger.remaining
                campaign.pacer.learner.memory.adaptive.rounds_left = campaign.horizon

    def totals(self):
        """Each campaign's figures so far, as packed tallies."""
        cdef Campaign* campaign
        cdef Py_ssize_t index
        for index in range(self.count):
            campaign = &self.market.campaigns[index]
            campaign.tally.spend = (
                (campaign.earlier_ticks + campaign.pacer.ledger.spent_ticks) / campaign.pacer.ledger.ticks_per_unit
            )
            campaign.tally.auctions = campaign.auctions
            campaign.tally.multiplier = campaign.pacer.learner.multiplier
        return totals_of(&self.market.campaigns[0].tally, self.count, sizeof(Campaign))
