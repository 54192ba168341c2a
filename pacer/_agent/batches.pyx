"""Auctions that are priced together, and whose outcomes come together."""

cimport cython
from cpython.buffer cimport PyBUF_ND, PyBuffer_Release, PyObject_GetBuffer
from libc.float cimport DBL_MAX
from libc.math cimport isnan
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc
from libc.string cimport memcpy, memset

from pacer._agent.arrays cimport flat_array
from pacer._kernel.account cimport (
    auction_time, bill, count_auctions, note_outcomes, open_auctions, pass_over, taught_by,
)
from pacer._kernel.campaign cimport Account, Pacer, price_for, spendable
from pacer._kernel.forecast.costs cimport cost_at
from pacer._kernel.forecast.solver cimport deviation_of
from pacer._kernel.forecast.state cimport Forecast
from pacer._kernel.forecast.tuning cimport BATCH_MARGIN, COLD_BATCH, USUAL_BATCHES, VALUES_KEPT
from pacer._kernel.forecast.values cimport MOST_VALUE, mean_value, note_value
from pacer._kernel.ledger cimport can_book
from pacer._kernel.limit cimport Outcomes, add_win, divisor_at
from pacer._kernel.planner cimport begin_batch, end_batch, note_odd_bills, paced_level
from pacer._kernel.rules cimport ADAPTIVE, THROTTLE, Learner, greater, learn, lesser, set_divisor, toss
from pacer._kernel.shading cimport Tag, learn_result, set_result, tag_for
from pacer._kernel.tape cimport LOST, OPEN, Row, Track, add_row, begin_auction, row_at, waiting_row
from pacer._kernel.transition cimport make_ticks_fit

from pacer.errors import UsageError, bad_amount

cdef enum:
    LANES = 8  # of a sum, so that the compiler may add side by side

cdef object ARRAY = None, FLOAT64 = None, EMPTY = None  # NumPy's, from the first batch on


cdef double* cells(object array) except? NULL:
    """The caller keeps the array alive."""
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_ND)
    cdef double* first = <double*>view.buf
    PyBuffer_Release(&view)
    return first


cdef double checked_sum(str name, const double* amounts, Py_ssize_t count, bint may_be_nan) except? -1.0:
    cdef double[LANES] sums, least
    cdef Py_ssize_t index = 0, lane
    cdef double total = 0.0, lowest = 0.0
    memset(sums, 0, sizeof(sums))
    memset(least, 0, sizeof(least))
    while index + LANES <= count:
        for lane in range(<int>LANES):
            sums[lane] += amounts[index + lane]
            least[lane] = lesser(amounts[index + lane], least[lane])
        index += LANES
    for lane in range(count - index):
        sums[lane] += amounts[index + lane]
        least[lane] = lesser(amounts[index + lane], least[lane])
    for lane in range(<int>LANES):
        total, lowest = total + sums[lane], lesser(least[lane], lowest)
    if not (lowest >= 0.0 and total <= DBL_MAX):
        for index in range(count):
            if not (0.0 <= amounts[index] <= DBL_MAX or (may_be_nan and isnan(amounts[index]))):
                raise bad_amount(f"{name}[{index}]", amounts[index])
    return lesser(total, DBL_MAX)


cdef void divide(
    const double* values, double* bids, Py_ssize_t count, double most_value, double divisor, double most
) noexcept nogil:
    cdef Py_ssize_t index
    for index in range(count):
        bids[index] = lesser(lesser(values[index], most_value) / divisor, most)


cdef void price_each(Pacer* pacer, const double* values, double* bids, Py_ssize_t count, double most) noexcept nogil:
    cdef Py_ssize_t index
    for index in range(count):
        if pacer.rule == THROTTLE:
            toss(&pacer.learner)
            set_divisor(THROTTLE, &pacer.learner)
        bids[index] = price_for(pacer, values[index], most, 0.0, 0)
        if pacer.shader != NULL:
            pacer.shader.turns += 1


cdef Py_ssize_t cut_to(double* bids, Py_ssize_t count, double room) noexcept nogil:
    """Keep the first bids that fit together. Returns how many auctions met any money."""
    cdef Py_ssize_t index, funded = 0
    room *= 1.0 - 1e-12  # so that no order of adding them up comes to more
    for index in range(count):
        funded += room > 0.0
        bids[index] = lesser(bids[index], greater(room, 0.0))
        room -= bids[index]
    return funded


@cython.final
cdef class Batches:
    """One agent's open batch, which the same controller steers as a flight's rounds."""

    def __cinit__(self):
        global ARRAY, FLOAT64, EMPTY
        import numpy  # only here, since a program that bids singly need not wait for it

        ARRAY, FLOAT64, EMPTY = numpy.ndarray, numpy.dtype(numpy.float64), numpy.empty

    cdef tuple arrays_to_bid(self, const Account* account, object values):
        """The caller's bids come first."""
        values = flat_array(values, ARRAY, FLOAT64, "values")
        cdef Py_ssize_t count = len(values)
        own, self.spare = self.spare, None
        kept = values.copy() if account.pacer.limit != NULL or account.pacer.shader != NULL else None
        return EMPTY(count), own if own is not None and len(own) == count else EMPTY(count), values, kept

    cdef double bid(
        self, Account* account, Track* track, tuple arrays, double asked, bint told_time, double horizon
    ) except -1.0:
        """Returns the money that the bids hold."""
        cdef Learner* learner = &account.pacer.learner
        bids, own, values, kept = arrays
        cdef Py_ssize_t count = len(values)
        cdef const double* value = cells(values)
        cdef double* bid = cells(bids)
        cdef double* own_bid = cells(own)
        cdef double worth = checked_sum("values", value, count, False)
        if account.forecast == NULL:
            account.forecast = <Forecast*>calloc(1, sizeof(Forecast))
        worth = lesser(lesser(worth / max(count, 1), learner.max_value), MOST_VALUE)
        cdef double most = open_batch(account, value, count, worth, asked, horizon), room = spendable(account)
        if account.pacer.shader == NULL and account.pacer.rule != THROTTLE:
            divide(value, bid, count, learner.max_value, learner.divisor, lesser(most, account.pacer.max_bid))
        else:
            price_each(&account.pacer, value, bid, count, most)
        cdef double total = checked_sum("bids", bid, count, False), share = held_share(account, count, worth, total)
        self.funded = count if most > 0.0 else 0
        if share * total > room * (1.0 - 1e-12):
            self.funded, total = cut_to(bid, count, room / share), room / share
        memcpy(own_bid, bid, count * sizeof(double))
        if most > 0.0:
            account.round.funded -= count - self.funded
            account.round.unfunded += count - self.funded
            account.round.holds += self.funded * (worth > 0.0)
            account.round.values += self.funded * lesser(worth, account.round.most_value)
        self.divisor = 1.0 + learner.multiplier if account.pacer.rule == THROTTLE else learner.divisor
        self.first_row = record(track, value, bid, count, asked, told_time)
        self.bids, self.values = own, kept
        return share * total

    cdef tuple arrays_to_observe(self, object spends, object values, object min_to_win):
        return (
            flat_array(spends, ARRAY, FLOAT64, "spends"),
            None if values is None else flat_array(values, ARRAY, FLOAT64, "values"),
            None if min_to_win is None else flat_array(min_to_win, ARRAY, FLOAT64, "min_to_win"),
        )

    cdef int observe(self, Account* account, Track* track, tuple arrays, double horizon) except -1:
        """A batch must be open."""
        bids, predictions = self.bids, self.values
        cdef Py_ssize_t count = len(bids), index, made = 0
        for array in arrays:
            if array is not None and len(array) != count:
                raise UsageError(f"The batch had {count:,} bids, so it needs as many outcomes.")
        cdef const double* spend = cells(arrays[0])
        cdef const double* reported = cells(arrays[1])
        cdef const double* told = cells(arrays[2])
        cdef const double* bid = cells(bids)
        cdef const double* predicted = cells(predictions)
        cdef double total = checked_sum("spends", spend, count, False), worth, taught = 0.0, wins = 0.0
        checked_sum("values", reported, count * (reported != NULL), True)
        checked_sum("min_to_win", told, count * (told != NULL), True)
        if not can_book(&account.pacer.ledger, total):
            raise bad_amount("the sum of spends", total)
        cdef double time = account.run.clock + account.run.setback
        cdef Outcomes news
        cdef Tag tag
        cdef double divisor = divisor_at(account.pacer.rule, &account.pacer.learner, self.divisor - 1.0)
        memset(&news, 0, sizeof(Outcomes))
        for index in range(count):
            made += bid[index] > 0.0
            if spend[index] > 0.0:
                bill(account, account.holds.next_id, spend[index], bid[index], time, 0.0)
                if spend[index] > bid[index]:
                    note_odd_bills(account, 0, 1)
                taught, wins = taught + taught_by(account, spend[index], bid[index]), wins + 1.0
            if predicted != NULL:
                worth = -1.0 if reported == NULL or isnan(reported[index]) else reported[index]
                if spend[index] > 0.0 or worth > 0.0:
                    add_win(&news, predicted[index], worth, spend[index], divisor)
                if account.pacer.shader != NULL and bid[index] > 0.0:
                    tag = tag_for(account.pacer.shader, predicted[index], bid[index], 0.0, 0)
                    set_result(&tag, spend[index] > 0.0, -1.0 if told == NULL else told[index])
                    learn_result(account.pacer.shader, tag)
        account.counts.bids += made
        record_outcomes(track, self.first_row, spend, count)
        if not account.timed:
            for index in range(self.funded if account.step_scale == 0.0 else 0):
                learn(account.pacer.rule, &account.pacer.learner, taught_by(account, spend[index], bid[index]))
            close_counted_batch(account, horizon, count, wins, taught)
        if account.pacer.limit != NULL:
            note_outcomes(account, &news)
        self.bids, self.values, self.spare = None, None, bids
        return 0

    def stored(self):
        return {
            "bids": None if self.bids is None else self.bids.tolist(),
            "values": None if self.values is None else self.values.tolist(),
            "funded": self.funded,
            "divisor": self.divisor,
        }

    def restore(self, dict stored not None):
        self.bids, self.values = [
            None if stored[name] is None else flat_array(stored[name], ARRAY, FLOAT64, name)
            for name in ("bids", "values")
        ]
        self.funded, self.divisor, self.first_row = stored["funded"], stored["divisor"], -1
        count = self.funded if self.bids is None else len(self.bids)
        checked_sum("bids", cells(self.bids), 0 if self.bids is None else count, False)
        if not (0 <= self.funded <= count and (self.values is None or len(self.values) == count)):
            raise ValueError("its batch cannot be right")


cdef double open_batch(
    Account* account, const double* values, Py_ssize_t count, double worth, double asked, double horizon
) except -1.0:
    """Count its auctions, whose mean value is `worth`, and return the most that may be bid in one."""
    cdef Learner* learner = &account.pacer.learner
    cdef double time = auction_time(account, asked), auctions = 0.0, most
    cdef Py_ssize_t index = 0
    if account.forecast == NULL:
        raise MemoryError()
    if account.timed and worth == 0.0:
        return pass_over(account, count, time)
    if account.outgrown:
        make_ticks_fit(account, count * worth)
    if count >= COLD_BATCH and not account.counts.bids and learner.multiplier == 0.0 and account.step_scale > 0.0:
        auctions = horizon or USUAL_BATCHES * count  # a whole batch at full value could take much of the budget
    most = open_auctions(account, count, asked, time) if count else 0.0
    if not account.timed:
        account.run.round_open = False
        count_auctions(account, count, most > 0.0)
    while index < count:
        if values[index] > 0.0:
            note_value(&account.round.sample, lesser(values[index], learner.max_value))
        index += 1 + count // <Py_ssize_t>VALUES_KEPT
    if not begin_batch(account, worth, auctions):
        raise MemoryError()
    return most


cdef double held_share(const Account* account, double count, double worth, double bids) noexcept:
    """Of each bid. Automatic holds are for what the batch is likely to cost, once a bill has shown that."""
    cdef const Forecast* forecast = account.forecast
    if not account.automatic_holds:
        return account.hold_fraction
    if not (forecast.started and forecast.costs.payments.bills > 0.0 and bids > 0.0):
        return 1.0
    cdef double cost = count * cost_at(&forecast.costs, paced_level(account))
    cost *= greater(worth / mean_value(&forecast.values), 1.0)
    return lesser((cost + BATCH_MARGIN * deviation_of(&forecast.costs, cost) + bids / count) / bids, 1.0)


cdef void close_counted_batch(Account* account, double horizon, double count, double wins, double taught) noexcept:
    cdef Learner* learner = &account.pacer.learner
    if account.forecast != NULL and account.forecast.cohort_count:  # which a change of terms may have cleared
        end_batch(account, horizon, wins, taught)
    if account.pacer.rule == ADAPTIVE:  # for any single bids that follow
        learner.memory.adaptive.left = account.pacer.ledger.remaining
        learner.memory.adaptive.rounds_left = horizon - account.counts.auctions
        learner.memory.adaptive.rounds += count
    account.run.unlearned = 0.0


cdef int64_t record(
    Track* track, const double* values, const double* bids, Py_ssize_t count, double time, bint told_time
) noexcept:
    """Returns the first row. A sampled batch is kept or left out whole, so that its rows lie together."""
    cdef Py_ssize_t index
    cdef Row* row
    if track == NULL or not count:
        return -1
    cdef int64_t dropped = track.tape.dropped
    if not begin_auction(track.tape, count, time, told_time):
        track.tape.dropped += (count - 1) * (track.tape.dropped - dropped)  # each row is an auction
        return -1
    for index in range(count):
        row = row_at(track.tape, add_row(track, values[index]))
        row.bid, row.price, row.auction = bids[index], OPEN if bids[index] > 0.0 else LOST, row.auction + index
    track.tape.auctions += count - 1
    return track.tape.head - count


cdef void record_outcomes(Track* track, int64_t first_row, const double* spends, Py_ssize_t count) noexcept:
    cdef Py_ssize_t index
    cdef Row* row
    for index in range(count if track != NULL and first_row >= 0 else 0):
        if (row := waiting_row(track, first_row + index)) != NULL:
            row.price = spends[index] if spends[index] > 0.0 else <double>LOST
        elif spends[index] > 0.0:
            track.tape.late_bills += 1
