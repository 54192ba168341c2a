"""The loop for several runs of one log, each in its own lane of the vector.

Where the bidders keep changing, one run cannot fill a vector, but eight can. A campaign's learners in all the runs lie
side by side in a `Block`. It takes one slot, and campaigns with no limit on return, and no learned or capped bids.
"""

from libc.stdint cimport int32_t, int64_t

from pacer._kernel.hints cimport prefetch, prefetch_all
from pacer._kernel.rules cimport FIXED, RULE_COUNT, Learner, Rule, greater, learn, lesser, paced_bid
from replay.engine.outcomes cimport charge, charge_own_floors
from replay.engine.state cimport Campaign, award
from replay.engine.vectors cimport AVX2, AVX512, LEARNER_FIELDS, STATE_FIELDS, each_rule, read_lane, write_lane

cdef extern from *:
    """
    PACER_ON_EACH_PATH(void, abreast, void *, Py_ssize_t, Py_ssize_t)
    """

cdef struct Block:  # an unused lane is all zeros, which never bids or learns
    double learner[LEARNER_FIELDS][RUNS]
    double rule[RUNS]  # FIXED once the budget is gone, when an agent stops learning
    double remaining[RUNS]
    double keeps_bids[RUNS]
    int64_t auctions   # since the block was filled
    int64_t rules      # a bit for each that some lane has
    int64_t any_keeps_bids
    int64_t unused[RUNS - 3]

cdef struct Team:
    LoopState** states
    Block* blocks
    int runs
    int rules
    int vectors  # 1. Told of a constant, compilers unroll a loop over the lanes before they can vectorise it.

cdef struct Result:  # of one auction, in each run
    double first[RUNS]
    double second[RUNS]
    double first_row[RUNS]
    double second_row[RUNS]
    double spend[RUNS]  # 0 if nobody won
    Block* blocks
    const int32_t* bidders
    Py_ssize_t lanes


cdef size_t block_bytes() noexcept:
    return sizeof(Block)


cdef inline void publish_budget(Block* block, int lane, const Campaign* campaign) noexcept nogil:
    block.remaining[lane] = campaign.pacer.ledger.remaining
    if campaign.pacer.ledger.remaining <= 0.0:
        block.rule[lane] = <double>FIXED


cdef inline void enter(
    Result* result, const Block* block, double position, double value, double logged, double floor, bint plain
) noexcept nogil:
    """Price one row in every run, and rank it. A tie goes to the earlier row."""
    cdef Learner learner
    cdef Py_ssize_t lane
    cdef double bid, first, second, first_row, second_row, offer
    for lane in range(result.lanes):
        read_lane(&block.learner[0][0] + lane, RUNS, &learner)
        offer = value if plain or block.keeps_bids[lane] == 0.0 else logged
        bid = paced_bid(&learner, offer, block.remaining[lane])
        bid = bid if plain or bid >= floor else 0.0
        first, second = result.first[lane], result.second[lane]
        first_row, second_row = result.first_row[lane], result.second_row[lane]
        second_row = position if bid > second else second_row
        result.second_row[lane] = first_row if bid > first else second_row
        result.first_row[lane] = position if bid > first else first_row
        result.second[lane] = greater(lesser(bid, first), second)
        result.first[lane] = greater(bid, first)


cdef inline void fetch_block(const Block* block) noexcept nogil:
    """What a bid needs."""
    prefetch(block.learner[1], 0)
    prefetch(block.learner[<int>STATE_FIELDS], 0)
    prefetch(block.remaining, 0)
    prefetch(&block.auctions, 0)


cdef inline void teach(void* memory, Py_ssize_t width, int rules, Rule rule) noexcept nogil:
    cdef const Result* result = <const Result*>memory
    cdef Block* block
    cdef Learner learner
    cdef Py_ssize_t position, lane
    cdef double spend
    for position in range(width if rules & (1 << rule) else 0):
        block = &result.blocks[result.bidders[position]]
        if rules == 1 << rule or block.rules & (1 << rule):
            for lane in range(result.lanes):
                read_lane(&block.learner[0][0] + lane, RUNS, &learner)
                spend = result.spend[lane]
                spend = spend if result.first_row[lane] == <double><int>position else 0.0
                if block.rule[lane] == <double>rule:
                    learn(rule, &learner, spend)
                write_lane(&block.learner[0][0] + lane, RUNS, &learner, STATE_FIELDS)


cdef inline void run_all(const Team* team, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef const LoopState* log = team.states[0]
    cdef LoopState* state
    cdef Result result
    cdef Block* block
    cdef Campaign* campaign
    cdef Py_ssize_t auction, first, width, position, row
    cdef double[RUNS] multipliers
    cdef double* top
    cdef int32_t* rows
    cdef int lane, won
    result.blocks, result.lanes = team.blocks, <Py_ssize_t>(team.vectors & 3) * RUNS
    for auction in range(start, stop):
        first = log.starts[auction]
        width, result.bidders = log.starts[auction + 1] - first, log.campaign + first
        prefetch(log.value + first, 1024)
        prefetch(result.bidders, 512)
        for lane in range(<int>RUNS):
            result.first[lane] = result.second[lane] = result.first_row[lane] = result.second_row[lane] = 0.0
            result.spend[lane] = 0.0
        for position in range(width):
            row, block = first + position, &team.blocks[result.bidders[position]]
            block.auctions += 1
            if block.any_keeps_bids or log.own_floor != NULL:
                enter(
                    &result, block, position, log.value[row], log.logged_bid[row] if block.any_keeps_bids else 0.0,
                    0.0 if log.own_floor == NULL else log.own_floor[row], False,
                )
            else:
                enter(&result, block, position, log.value[row], 0.0, 0.0, True)
        if auction + 1 < stop:
            for row in range(first + width, log.starts[auction + 2]):
                fetch_block(&team.blocks[log.campaign[row]])
        won = 0
        for lane in range(team.runs):
            state = team.states[lane]
            top, rows = state.top_bids + 2 * auction, state.top_rows + 2 * auction
            top[0], top[1] = result.first[lane], result.second[lane]
            rows[0], rows[1] = <int32_t>result.first_row[lane], <int32_t>result.second_row[lane]
            if charge(&state.format, log.reserve, auction, 2, top, &result.spend[lane]):
                if log.own_floor != NULL:
                    charge_own_floors(&state.format, log.own_floor + first, rows, 1, &result.spend[lane])
                won |= 1 << lane
                prefetch_all(&state.campaigns[result.bidders[rows[0]]], sizeof(Campaign))
                multipliers[lane] = team.blocks[result.bidders[rows[0]]].learner[0][lane]
        each_rule(teach, &result, width, team.rules, RULE_COUNT)
        for lane in range(team.runs):
            if won & (1 << lane):
                row = first + <Py_ssize_t>result.first_row[lane]
                block = &team.blocks[log.campaign[row]]
                campaign = award(
                    team.states[lane], auction, 0, row, result.spend[lane], NULL, multipliers[lane], block.auctions
                )
                publish_budget(block, lane, campaign)


cdef void abreast_portable "abreast_portable"(void* team, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    run_all(<Team*>team, start, stop)


cdef void abreast_avx2 "abreast_avx2"(void* team, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    run_all(<Team*>team, start, stop)


cdef void abreast_avx512 "abreast_avx512"(void* team, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    run_all(<Team*>team, start, stop)


cdef void run_abreast(
    LoopState** states, int runs, Py_ssize_t campaigns, void* blocks, Py_ssize_t start, Py_ssize_t stop, Path path
) noexcept nogil:
    """`blocks` is zeroed memory for one of each campaign."""
    cdef Team team = Team(states, <Block*>blocks, runs, 0, 1)
    cdef Campaign* campaign
    cdef Block* block
    cdef Py_ssize_t index
    cdef int lane
    for index in range(campaigns):
        block = &team.blocks[index]
        for lane in range(runs):
            campaign = &states[lane].campaigns[index]
            write_lane(&block.learner[0][0] + lane, RUNS, &campaign.pacer.learner, LEARNER_FIELDS)
            block.rule[lane], block.keeps_bids[lane] = <double>campaign.pacer.rule, campaign.keeps_bids
            block.rules |= 1 << campaign.pacer.rule
            block.any_keeps_bids |= campaign.keeps_bids
            publish_budget(block, lane, campaign)
        team.rules |= block.rules
    if path == AVX512:
        abreast_avx512(&team, start, stop)
    elif path == AVX2:
        abreast_avx2(&team, start, stop)
    else:
        abreast_portable(&team, start, stop)
    for index in range(campaigns):
        for lane in range(runs):
            campaign = &states[lane].campaigns[index]
            read_lane(&team.blocks[index].learner[0][0] + lane, RUNS, &campaign.pacer.learner)
            campaign.auctions += team.blocks[index].auctions
