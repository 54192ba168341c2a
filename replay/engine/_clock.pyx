"""The auction loop on clock time. Each campaign is a live agent's account, with its holds and its late bills."""

cimport cython
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memmove

from pacer._kernel.account cimport offer, open_hold, pass_time, release, settle
from pacer._kernel.campaign cimport Account, close_account, timed_steady
from pacer._kernel.forecast cimport Forecast
from pacer._kernel.hints cimport prefer_huge_pages, prefetch, prefetch_all
from pacer._kernel.holds cimport Holds, Slot, make_room
from pacer._kernel.ledger cimport can_book, from_ticks, to_ticks
from pacer._setup cimport open_account
from replay.engine.auction_format cimport AuctionFormat, read_format
from replay.engine.outcomes cimport (
    Tally, charge, charge_own_floors, fix_bids, floor_at, least_to_win, note_running_out, totals_of,
)
from replay.engine.rank cimport MAX_DEPTH, rank_portable
from replay.logs._columns cimport Columns, writable_cells_of

import numpy as np


cdef struct LiveCampaign:
    Account account
    Tally tally
    bint keeps_bids
    int64_t whole_ticks  # the most that the flight can spend
    int64_t won_ticks  # billed or still to be
    int64_t hold_id    # in the present auction; 0 for no bid


cdef struct Bill:
    double due
    double spend  # −1 for the notice of a loss
    double value
    double min_to_win
    int64_t hold_id
    int32_t campaign


cdef enum:
    ROWS_AHEAD = 4  # a campaign is fetched so long before it bids, and its holds half as long


cdef inline void fetch_holds(const Holds* holds) noexcept nogil:
    prefetch(holds.slots, (holds.oldest & (holds.capacity - 1)) * sizeof(Slot) + 16)
    prefetch(holds.slots, ((holds.oldest + 2) & (holds.capacity - 1)) * sizeof(Slot) + 16)
    prefetch(holds.slots, (holds.next_id & (holds.capacity - 1)) * sizeof(Slot) + 16)


cdef inline void fetch_books(const Account* account, int64_t id) noexcept nogil:
    prefetch(account.holds.slots, (id & (account.holds.capacity - 1)) * sizeof(Slot))
    prefetch(account.holds.billed, (id - account.holds.remembered) >> 3)
    prefetch_all(account.forecast, sizeof(Forecast))


@cython.final
cdef class ClockEngine:
    """It has the calls of `Engine`. Every bill comes `bill_delay` seconds after its auction. Losses are silent,
    as in a live service, unless the delay is 0 or the exchange tells a campaign that learns its bids."""

    cdef AuctionFormat format
    cdef LiveCampaign* campaigns
    cdef Py_ssize_t count
    cdef list schedules
    cdef double bill_delay
    cdef bint tells_losses
    cdef Bill* bills  # those from `first_bill` to `last_bill` are on their way, soonest first
    cdef Py_ssize_t first_bill, last_bill, bill_capacity
    cdef readonly int64_t auctions

    def __cinit__(self, configs, auction, keeps_bids, double bill_delay):
        cdef LiveCampaign* campaign
        cdef Py_ssize_t count = len(configs)
        read_format(&self.format, auction)
        self.bill_delay, self.schedules = bill_delay, []
        self.campaigns = <LiveCampaign*>PyMem_Calloc(count + 1, sizeof(LiveCampaign))
        if self.campaigns == NULL:
            raise MemoryError()
        prefer_huge_pages(self.campaigns, count * sizeof(LiveCampaign))
        for config in tuple(configs)[:count]:
            campaign = &self.campaigns[self.count]
            campaign.keeps_bids = bool(keeps_bids[self.count])
            self.count += 1
            self.schedules.append(open_account(&campaign.account, config))
            campaign.whole_ticks = campaign.account.pacer.ledger.budget_ticks
            if campaign.account.daily:
                campaign.whole_ticks = <int64_t>min(
                    <double>campaign.whole_ticks,
                    <double>campaign.account.today.budget_ticks * (campaign.account.table.last_period + 1),
                )
            self.tells_losses |= bill_delay == 0.0 or campaign.account.pacer.shader != NULL
            if campaign.keeps_bids:
                fix_bids(&campaign.account.pacer)
                free(campaign.account.holds.tags)
                campaign.account.holds.tags = NULL

    def __dealloc__(self):
        for index in range(self.count):
            close_account(&self.campaigns[index].account)
        PyMem_Free(self.campaigns)
        free(self.bills)

    def run(self, Columns log not None, Py_ssize_t start, Py_ssize_t stop, top_bids, top_rows):
        cdef int depth = self.format.slots + 1
        memory = np.empty(log.widest)
        cdef double* bids = <double*>writable_cells_of(memory, np.float64, (log.widest,))
        cdef double* top = <double*>writable_cells_of(top_bids, np.float64, (log.auctions, depth))
        cdef int32_t* rows = <int32_t*>writable_cells_of(top_rows, np.int32, (log.auctions, depth))
        cdef Py_ssize_t auction
        cdef bint enough_memory = True
        if log.campaigns != self.count or not 0 <= start <= stop <= log.auctions or log.time == NULL:
            raise ValueError("The log or the range of auctions does not fit this engine.")
        with nogil:
            for auction in range(start, stop):
                self.deliver(log.time[auction])
                enough_memory = (
                    self.take_bids(log, auction, bids)
                    and self.clear(log, auction, bids, top + auction * depth, rows + auction * depth)
                )
                if not enough_memory:
                    break
                self.auctions += 1
        if not enough_memory:
            raise MemoryError()

    cdef void deliver(self, double now) noexcept nogil:
        cdef Bill* bill
        cdef Account* account
        while self.first_bill < self.last_bill and self.bills[self.first_bill].due <= now:
            bill = &self.bills[self.first_bill]
            account = &self.campaigns[bill.campaign].account
            if bill.spend < 0.0:
                pass_time(account, bill.due)
                release(account, bill.hold_id, bill.min_to_win)
            elif can_book(&account.pacer.ledger, bill.spend):
                settle(account, bill.hold_id, bill.spend, bill.value, bill.min_to_win, pass_time(account, bill.due))
            self.first_bill += 1
            if self.first_bill + 2 < self.last_bill:
                prefetch_all(&self.campaigns[bill[3].campaign], sizeof(LiveCampaign))
                fetch_books(&self.campaigns[bill[2].campaign].account, bill[2].hold_id)

    cdef bint take_bids(self, Columns log, Py_ssize_t auction, double* bids) noexcept nogil:
        cdef LiveCampaign* campaign
        cdef Py_ssize_t row
        cdef double now, value, price, floor
        for row in range(log.starts[auction], log.starts[auction + 1]):
            if row + <Py_ssize_t>ROWS_AHEAD < log.rows:
                prefetch_all(&self.campaigns[log.campaign[row + <Py_ssize_t>ROWS_AHEAD]], sizeof(LiveCampaign))
                fetch_holds(&self.campaigns[log.campaign[row + <Py_ssize_t>ROWS_AHEAD // 2]].account.holds)
            campaign = &self.campaigns[log.campaign[row]]
            if not make_room(&campaign.account.holds):
                return False
            now = pass_time(&campaign.account, log.time[auction])
            value = log.bid[row] if campaign.keeps_bids and log.bid != NULL else log.value[row]
            floor = floor_at(log.floor, log.own_floor, auction, row)
            price = offer(&campaign.account, value, log.time[auction], now, floor, 0)
            if log.own_floor != NULL and price < log.own_floor[row]:
                price = 0.0
            bids[row - log.starts[auction]] = price
            campaign.tally.auctions += 1
            campaign.hold_id = open_hold(&campaign.account, price, log.value[row], now, floor, 0) if price > 0.0 else 0
        return True

    cdef bint clear(
        self, Columns log, Py_ssize_t auction, const double* bids, double* top, int32_t* rows
    ) noexcept nogil:
        cdef Py_ssize_t first = log.starts[auction], row
        cdef int depth = self.format.slots + 1, slot
        cdef double spends[MAX_DEPTH]
        cdef double value, told, due = log.time[auction] + self.bill_delay
        cdef LiveCampaign* campaign
        rank_portable(bids, log.starts[auction + 1] - first, depth, top, rows)
        cdef int winners = charge(&self.format, log.reserve, auction, depth, top, spends)
        if log.own_floor != NULL:
            charge_own_floors(&self.format, log.own_floor + first, rows, winners, spends)
        for slot in range(winners):
            row = first + rows[slot]
            campaign, value = &self.campaigns[log.campaign[row]], self.format.click_rates[slot] * log.value[row]
            if campaign.hold_id == 0:
                continue
            told = self.told(log, auction, row, top, True, True)
            if not self.post(Bill(due, spends[slot], value, told, campaign.hold_id, log.campaign[row])):
                return False
            campaign.hold_id = 0
            campaign.won_ticks += to_ticks(&campaign.account.pacer.ledger, spends[slot])
            campaign.tally.value += value
            campaign.tally.wins += 1
            campaign.tally.clicks += log.click[row] if log.click != NULL else 0
            note_running_out(&campaign.tally, campaign.whole_ticks, campaign.won_ticks, self.auctions)
        for row in range(first, log.starts[auction + 1] if self.tells_losses else first):
            campaign = &self.campaigns[log.campaign[row]]
            if campaign.hold_id and (self.bill_delay == 0.0 or campaign.account.pacer.shader != NULL):
                told = self.told(log, auction, row, top, row - first == rows[0], False)
                if self.bill_delay == 0.0:
                    release(&campaign.account, campaign.hold_id, told)
                elif told >= 0.0 and not self.post(Bill(due, -1.0, 0.0, told, campaign.hold_id, log.campaign[row])):
                    return False
        return True

    cdef inline double told(
        self, Columns log, Py_ssize_t auction, Py_ssize_t row, const double* top, bint highest, bint won
    ) noexcept nogil:
        cdef double reserve = floor_at(log.reserve, log.own_floor, auction, row)
        return least_to_win(&self.format, top, highest, won, reserve)

    cdef inline bint post(self, Bill bill) noexcept nogil:
        if self.last_bill == self.bill_capacity and not self.make_room_for_bills():
            return False
        self.bills[self.last_bill] = bill
        self.last_bill += 1
        return True

    cdef bint make_room_for_bills(self) noexcept nogil:
        cdef Py_ssize_t waiting = self.last_bill - self.first_bill
        if waiting:
            memmove(self.bills, self.bills + self.first_bill, waiting * sizeof(Bill))
        self.first_bill, self.last_bill = 0, waiting
        cdef Bill* bills = <Bill*>realloc(self.bills, (2 * waiting + 1024) * sizeof(Bill))
        if bills != NULL:
            self.bills, self.bill_capacity = bills, 2 * waiting + 1024
        return bills != NULL

    def totals(self):
        cdef LiveCampaign* campaign
        cdef Py_ssize_t index
        for index in range(self.count):
            campaign = &self.campaigns[index]
            campaign.tally.spend = from_ticks(&campaign.account.pacer.ledger, campaign.won_ticks)
            campaign.tally.multiplier = campaign.account.pacer.learner.multiplier
            campaign.tally.steady_multiplier = 0.0 if campaign.keeps_bids else timed_steady(&campaign.account)
        return totals_of(&self.campaigns[0].tally, self.count, sizeof(LiveCampaign))
