"""A log's arrays as C pointers. They are checked here, once, so that the loops need no bounds checks."""

cimport cython
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport uint32_t
from libc.string cimport memcpy

from pacer._kernel.hints cimport prefer_huge_pages

import numpy as np


cdef void* address(object array, object dtype, tuple shape, int flags) except? NULL:
    """Typed memoryviews would do this, but they add 18,000 lines of C to each module that sees one."""
    cdef Py_buffer view
    if type(array) is not np.ndarray or array.dtype != dtype or array.shape != shape or not array.flags.aligned:
        raise ValueError(f"Expected an array of {np.dtype(dtype)} with the shape {shape}.")
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | flags)
    cdef void* first = view.buf
    PyBuffer_Release(&view)
    return first


cdef const void* cells_of(object array, object dtype, tuple shape) except? NULL:
    """Where a contiguous array's cells begin; NULL for None. The caller keeps the array alive."""
    return NULL if array is None else address(array, dtype, shape, 0)


cdef void* writable_cells_of(object array, object dtype, tuple shape) except? NULL:
    return address(array, dtype, shape, PyBUF_WRITABLE)


cdef void* aligned_zeros(list owners, size_t size) except NULL:
    """Memory that begins on a pair of cache lines, which are fetched together. It lasts as long as `owners`."""
    array = np.zeros(size + 128, np.uint8)
    owners.append(array)
    cdef size_t first = <size_t>writable_cells_of(array, np.uint8, array.shape)
    prefer_huge_pages(<void*>first, size)
    return <void*>((first + 127) & ~<size_t>127)


@cython.final
cdef class Columns:
    def __cinit__(
        self, starts not None, campaign not None, value not None, Py_ssize_t campaigns,
        bid=None, click=None, reserve=None, time=None, own_floor=None, floor=None,
    ):
        cdef Py_ssize_t index
        cdef int64_t widest = 0
        cdef uint32_t highest = 0
        given = starts, campaign
        starts, campaign, value, bid, click, reserve, time, own_floor, floor = self.owners = [
            None if column is None else np.require(column, requirements="AE")
            for column in (starts, campaign, value, bid, click, reserve, time, own_floor, floor)
        ]
        self.auctions, self.rows, self.campaigns = len(starts) - 1, len(campaign), campaigns
        for column in (value, bid, click):
            if column is not None and len(column) != self.rows:
                raise ValueError("value, bid and click need one entry for each row.")
        for column in (reserve, time):
            if column is not None and len(column) != self.auctions:
                raise ValueError("reserve and time need one entry for each auction.")
        self.starts = <const int64_t*>cells_of(starts, np.int64, (self.auctions + 1,))
        self.campaign = <const int32_t*>cells_of(campaign, np.int32, (self.rows,))
        self.value = <const double*>cells_of(value, np.float64, (self.rows,))
        self.bid = <const double*>cells_of(bid, np.float64, (self.rows,))
        self.click = <const int32_t*>cells_of(click, np.int32, (self.rows,))
        self.reserve = <const double*>cells_of(reserve, np.float64, (self.auctions,))
        self.time = <const double*>cells_of(time, np.float64, (self.auctions,))
        self.own_floor = <const double*>cells_of(own_floor, np.float64, (self.rows,))
        self.floor = <const double*>cells_of(floor, np.float64, (self.auctions,))
        if self.auctions < 1 or self.starts[0] != 0 or self.starts[self.auctions] != self.rows:
            raise ValueError("starts must run from 0 to the number of rows, over at least one auction.")
        for index in range(self.auctions):
            if self.starts[index + 1] <= self.starts[index]:
                raise ValueError("starts must rise: every auction needs a row.")
            widest = max(widest, self.starts[index + 1] - self.starts[index])
        for index in range(self.rows):
            highest = max(highest, <uint32_t>self.campaign[index])
        if highest >= campaigns or campaigns >= 1 << 31:
            raise ValueError("A row names a campaign that the log does not have.")
        if widest >= 1 << 31:
            raise ValueError("An auction has too many rows.")
        for column in given:  # or what has been checked could change
            if isinstance(column, np.ndarray):
                column.flags.writeable = False
        self.widest = widest

    def rows_by_campaign(self):
        counts = np.zeros(self.campaigns, np.int64)
        cdef int64_t* count = <int64_t*>writable_cells_of(counts, np.int64, (self.campaigns,))
        cdef const int32_t* campaign = self.campaign
        cdef Py_ssize_t row
        with nogil:
            for row in range(self.rows):
                count[campaign[row]] += 1
        return counts

    def value_by_campaign(self):
        totals = np.zeros(self.campaigns)
        cdef double* total = <double*>writable_cells_of(totals, np.float64, (self.campaigns,))
        cdef Py_ssize_t row
        with nogil:
            for row in range(self.rows):
                total[self.campaign[row]] += self.value[row]
        return totals

    def count_kept(self, Py_ssize_t first, times not None, counts):
        """Add to `counts` each campaign's rows, where the auctions from `first` on are each taken so many `times`."""
        cdef Py_ssize_t auctions = len(times), auction, row
        cdef const int64_t* taken = <const int64_t*>cells_of(times, np.int64, (auctions,))
        cdef int64_t* count = <int64_t*>writable_cells_of(counts, np.int64, (self.campaigns,))
        cdef int64_t more
        if not 0 <= first <= self.auctions - auctions:
            raise ValueError("The log does not have these auctions.")
        with nogil:
            for auction in range(first, first + auctions):
                more = taken[auction - first]
                for row in range(self.starts[auction], self.starts[auction + 1]):
                    count[self.campaign[row]] += more

    def rows_of(self, auctions not None, column not None):
        """The cells of `column` in the rows of these auctions."""
        cdef Py_ssize_t count = len(auctions), size = column.itemsize, index, rows = 0, length
        cdef const int64_t* auction = <const int64_t*>cells_of(auctions, np.int64, (count,))
        column = np.require(column, requirements="ACE")
        cdef const char* source = <const char*>cells_of(column, np.int32 if size == 4 else np.float64, (self.rows,))
        for index in range(count):
            if not 0 <= auction[index] < self.auctions:
                raise ValueError("The log does not have these auctions.")
            rows += self.starts[auction[index] + 1] - self.starts[auction[index]]
        taken = np.empty(rows, column.dtype)
        cdef char* target = <char*>writable_cells_of(taken, column.dtype, (rows,))
        with nogil:
            for index in range(count):
                length = size * (self.starts[auction[index] + 1] - self.starts[auction[index]])
                memcpy(target, source + size * self.starts[auction[index]], length)
                target += length
        return taken

    def outbid_repeats(self):
        """The rows whose campaign has a higher row, or an equal earlier one, in the same auction."""
        kept_rows = np.full(self.campaigns, -1, np.int64)
        cdef int64_t* kept = <int64_t*>writable_cells_of(kept_rows, np.int64, (self.campaigns,))
        cdef Py_ssize_t auction, row, other
        repeats = []
        for auction in range(self.auctions):
            for row in range(self.starts[auction], self.starts[auction + 1]):
                other = kept[self.campaign[row]]
                if other >= self.starts[auction]:
                    if self.value[row] <= self.value[other]:
                        repeats.append(row)
                        continue
                    repeats.append(other)
                kept[self.campaign[row]] = row
        return np.array(repeats, np.int64)
