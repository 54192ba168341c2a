"""An impression's offers, and the one pass that turns them into what `Fleet.choose` takes."""

from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t

from pacer._agent.fleet cimport CompiledFleet
from pacer._core cimport Agent

import numpy as np

cdef object EMPTY = np.empty, INT64 = np.dtype(np.int64)


cdef class CompiledOffer:
    """The compiled half of `Offer`."""

    cdef public object campaign, value, deal, duration, segment
    cdef object given_fields  # None until there are any, or they are asked for

    def __init__(self, campaign, value, deal=None, duration=None, fields=None, segment=None):
        self.campaign, self.value, self.deal, self.duration = campaign, value, deal, duration
        self.given_fields, self.segment = fields, segment

    @property
    def fields(self):
        if self.given_fields is None:
            self.given_fields = {}
        return self.given_fields

    @fields.setter
    def fields(self, fields):
        self.given_fields = fields


cdef CompiledOffer like(object offer):
    """From any object that has an offer's attributes."""
    return CompiledOffer(offer.campaign, offer.value, offer.deal, offer.duration, offer.fields, offer.segment)


cdef void* cells_of(object array) except NULL:
    """Of one that nothing else has, so its memory stays where it is."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_WRITABLE)
    PyBuffer_Release(&view)
    return view.buf


def choose_among(
    CompiledFleet fleet not None, dict handle_of not None, type usual_type, offers, open_floor, floor_for,
    bint ask_each, double bill_seconds, pass_over,
):
    """Returns the winner's offer, handle, floor and hold, and its campaign's `hold_seconds`; or None.

    An offer of another than the `usual_type` is read by its attributes, since a subclass may have changed them.
    An offer with no deal or duration has the `open_floor`, unless it is to `ask_each`. `floor_for(offer)` gives any
    other's. A floor of None is no bid. `pass_over(campaign, seconds)` hears of each offer whose campaign does not hold
    its money for `bill_seconds`, and with None of each whose campaign is unknown.
    """
    cdef list given = list(offers)
    cdef Py_ssize_t count = 0
    cdef Agent agent
    cdef CompiledOffer offer
    cdef bint segmented = False
    if not given:
        return None
    handles, values, floors = EMPTY(len(given), INT64), EMPTY(len(given)), EMPTY(len(given))
    cdef int64_t* handle_cells = <int64_t*>cells_of(handles)
    cdef double* value_cells = <double*>cells_of(values)
    cdef double* floor_cells = <double*>cells_of(floors)
    for each in given:
        offer = <CompiledOffer?>each if type(each) is usual_type else like(each)
        floor = floor_for(offer) if ask_each or offer.deal is not None or offer.duration is not None else open_floor
        if floor is None:
            continue
        if (handle := handle_of.get(offer.campaign)) is None:
            pass_over(offer.campaign, None)
            continue
        agent = fleet._agent_at(handle) if bill_seconds else None
        if agent is not None and agent.account.hold_seconds < bill_seconds:
            pass_over(offer.campaign, bill_seconds)
            continue
        handle_cells[count], value_cells[count], floor_cells[count] = handle, offer.value, floor
        given[count] = offer
        count, segmented = count + 1, segmented or offer.segment is not None
    if count == 0:
        return None
    if count < len(given):
        handles, values, floors = handles[:count], values[:count], floors[:count]
    segments = [offer.segment for offer in given[:count]] if segmented else None
    if (chosen := fleet.choose(handles, values, floors=floors, segments=segments)) is None:
        return None
    cdef Py_ssize_t index = chosen[0]
    if (agent := fleet._agent_at(handle_cells[index])) is None:  # another thread has just removed it
        return None
    return given[index], handle_cells[index], floor_cells[index], chosen[1], agent.account.hold_seconds
