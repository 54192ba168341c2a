from libc.string cimport memset

from replay.engine.rank cimport MAX_DEPTH


cdef struct AuctionFormat:
    bint pay_bid
    bint one_bidder
    bint tells_winners  # the least bid that would have won
    bint tells_losers
    int slots
    double click_rates[MAX_DEPTH]  # 0 after the last slot


cdef inline int read_format(AuctionFormat* format, object auction) except -1:
    cdef tuple slots = tuple(auction.slots)
    cdef int slot
    if not 0 < len(slots) < MAX_DEPTH:
        raise ValueError("An auction has too many slots, or none.")
    memset(format, 0, sizeof(AuctionFormat))
    format.pay_bid = auction.kind == "first-price"
    format.one_bidder = auction.one_bidder
    format.tells_winners = auction.feedback in ("all", "wins")
    format.tells_losers = auction.feedback in ("all", "losses")
    format.slots = len(slots)
    for slot in range(format.slots):
        format.click_rates[slot] = slots[slot]
    return 0
