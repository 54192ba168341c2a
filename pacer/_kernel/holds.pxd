# Bids in flight. Ids count up and times never fall, so holds expire in the order of their ids.
#
#   remembered ≤ oldest ≤ next_id
#   ids from `oldest` on have a slot in a ring; the one at `oldest`, if any, is open
#   ids from `remembered` on have one bit that says whether they were billed

from libc.stdint cimport int64_t, uint8_t
from libc.stdlib cimport free, malloc, realloc
from libc.string cimport memmove, memset

from pacer._kernel.hints cimport prefer_huge_pages, rarely
from pacer._kernel.shading cimport Tag


cdef struct Slot:
    double price  # 0 once the hold is closed
    double value  # with its sign set if the whole price is held, whatever the hold fraction
    double time


cdef struct Holds:
    int64_t next_id
    int64_t oldest
    int64_t remembered  # a multiple of 8
    int64_t marked_id   # every id below it was closed by marked_time
    double marked_time
    Slot* slots
    Tag* tags           # beside the slots, for an agent that learns its bids; else NULL
    int64_t capacity    # 0 or a power of two
    uint8_t* billed
    int64_t billed_bytes


cdef inline Slot* slot_of(const Holds* holds, int64_t id) noexcept nogil:
    return &holds.slots[id & (holds.capacity - 1)]


cdef inline Tag* tag_of(const Holds* holds, int64_t id) noexcept nogil:
    return &holds.tags[id & (holds.capacity - 1)]


cdef inline bint is_open(const Holds* holds, int64_t id) noexcept nogil:
    return id >= holds.oldest and slot_of(holds, id).price > 0.0


cdef inline bint was_billed(const Holds* holds, int64_t id) noexcept nogil:
    return holds.billed[(id - holds.remembered) >> 3] >> (id & 7) & 1


cdef inline void mark_billed(Holds* holds, int64_t id) noexcept nogil:
    holds.billed[(id - holds.remembered) >> 3] |= 1 << (id & 7)


cdef inline int64_t billed_bytes_needed(const Holds* holds) noexcept nogil:
    return ((holds.next_id - holds.remembered) >> 3) + 1


cdef inline bint resize_ring(Holds* holds, int64_t capacity) noexcept nogil:
    cdef Slot* slots = <Slot*>malloc(capacity * sizeof(Slot))
    cdef Tag* tags = NULL if holds.tags == NULL else <Tag*>malloc(capacity * sizeof(Tag))
    cdef int64_t id
    if slots == NULL or (tags == NULL) != (holds.tags == NULL):
        free(slots)
        free(tags)
        return False
    prefer_huge_pages(slots, capacity * sizeof(Slot))
    for id in range(holds.oldest, holds.next_id):
        slots[id & (capacity - 1)] = slot_of(holds, id)[0]
        if tags != NULL:
            tags[id & (capacity - 1)] = tag_of(holds, id)[0]
    free(holds.slots)
    free(holds.tags)
    holds.slots, holds.tags, holds.capacity = slots, tags, capacity
    return True


cdef inline bint resize_billed(Holds* holds, int64_t size) noexcept nogil:
    cdef uint8_t* billed = <uint8_t*>realloc(holds.billed, size)
    if billed == NULL:
        return False
    if size > holds.billed_bytes:
        memset(billed + holds.billed_bytes, 0, size - holds.billed_bytes)
    holds.billed, holds.billed_bytes = billed, size
    return True


cdef inline bint make_room(Holds* holds) noexcept nogil:
    """Make sure that one more hold fits. False if memory has run out."""
    cdef int64_t needed = billed_bytes_needed(holds)
    if rarely(holds.next_id - holds.oldest == holds.capacity) and not resize_ring(holds, max(2 * holds.capacity, 4)):
        return False
    return not rarely(needed > holds.billed_bytes) or resize_billed(holds, 2 * needed + 14)


cdef inline void skip_closed(Holds* holds) noexcept nogil:
    while holds.oldest < holds.next_id and slot_of(holds, holds.oldest).price == 0.0:
        holds.oldest += 1
    if rarely(holds.capacity > 16 and 8 * (holds.next_id - holds.oldest) < holds.capacity):
        resize_ring(holds, holds.capacity // 2 if holds.oldest < holds.next_id else 4)


cdef inline void forget(Holds* holds, double now) noexcept nogil:
    """Drop the bits below the last mark, and make a new one. Call it once in each span of memory."""
    cdef int64_t dropped = (holds.marked_id - holds.remembered) >> 3
    if 0 < dropped <= holds.billed_bytes:
        memmove(holds.billed, holds.billed + dropped, holds.billed_bytes - dropped)
        memset(holds.billed + holds.billed_bytes - dropped, 0, dropped)
        holds.remembered += 8 * dropped
        resize_billed(holds, billed_bytes_needed(holds) + 15)
    holds.marked_id, holds.marked_time = holds.oldest, now
