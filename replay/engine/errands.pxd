# The visits to accounts that a fleet's loop leaves to a second thread.
#
# Each choice depends on the last, but the end of a round depends on its campaign alone. So once nothing else can reach
# the account before its auction, that visit can be made early. Whichever thread claims it first makes it.

from libc.stdint cimport int64_t

from pacer._agent.quotes cimport Quote, rank_by_visit
from pacer._agent.ranking cimport Rank
from pacer._kernel.campaign cimport Account
from replay.engine.turns cimport FINISHED, claim_turn, read_turn, wait_again, write_turn


cdef enum:
    MOST_ERRANDS = 64  # under way. A power of two, and several times what the auctions in sight usually bring.


cdef enum Stage:  # an errand's turn is its stage, and `STAGES` more for each that came before it
    UNPOSTED
    POSTED
    CLAIMED
    DONE
    STAGES


cdef struct Errand:  # two cache lines
    int64_t turn
    Account* account
    Quote quote  # a copy, since the fleet's own shares its line with one that is in use
    Rank rank
    double value
    double floor
    double time
    int64_t request
    double round_end
    char unused[24]


cdef struct Errands:
    Errand ring[MOST_ERRANDS]
    int64_t turn  # `FINISHED` sends the second thread home
    char apart[56]
    int64_t posted  # this and the rest are the first thread's alone
    int64_t collected
    Py_ssize_t rows[MOST_ERRANDS]


cdef inline Errand* errand_at(Errands* errands, int64_t number) noexcept nogil:
    return &errands.ring[number & (MOST_ERRANDS - 1)]


cdef inline void post_errand(
    Errands* errands, Py_ssize_t row, Account* account, Quote quote, double value, double floor, double time,
    int64_t request,
) noexcept nogil:
    """There must be room. Errands are collected in the order in which they are posted."""
    cdef Errand* errand = errand_at(errands, errands.posted)
    errand.account, errand.quote, errand.value, errand.floor = account, quote, value, floor
    errand.time, errand.request, errands.rows[errands.posted & (MOST_ERRANDS - 1)] = time, request, row
    write_turn(&errand.turn, STAGES * errands.posted + POSTED)
    errands.posted += 1


cdef inline bint has_errand(const Errands* errands, Py_ssize_t row) noexcept nogil:
    return errands.collected < errands.posted and errands.rows[errands.collected & (MOST_ERRANDS - 1)] == row


cdef inline void run_errand(Errands* errands, int64_t number) noexcept nogil:
    """Unless it has been claimed."""
    cdef Errand* errand = errand_at(errands, number)
    if read_turn(&errand.turn) == STAGES * number + POSTED and claim_turn(&errand.turn, STAGES * number + POSTED):
        errand.rank = rank_by_visit(
            errand.account, &errand.quote, errand.value, errand.floor, errand.time, errand.request
        )
        errand.round_end = errand.account.round.end
        write_turn(&errand.turn, STAGES * number + DONE)


cdef inline const Errand* collect_errand(Errands* errands) noexcept nogil:
    """The oldest. While the other thread is at that, this one runs the later ones."""
    cdef Errand* errand = errand_at(errands, errands.collected)
    cdef int64_t number = errands.collected, spins = 0
    while read_turn(&errand.turn) != STAGES * errands.collected + DONE:
        if number < errands.posted:
            run_errand(errands, number)
            number += 1
        else:
            spins = wait_again(spins)
    errands.collected += 1
    return errand


cdef inline void run_errands(Errands* errands) noexcept nogil:
    """The second thread's work, until the first has finished."""
    cdef int64_t number = 0, spins = 0
    while read_turn(&errands.turn) != FINISHED:
        if read_turn(&errand_at(errands, number).turn) < STAGES * number + POSTED:
            spins = wait_again(spins)
        else:
            run_errand(errands, number)
            number, spins = number + 1, 0
