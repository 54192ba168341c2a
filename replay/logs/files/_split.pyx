"""Splits a block of regular, unquoted text in one pass. Ids repeat, so text comes out as codes into a dictionary."""

from libc.math cimport NAN
from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcmp, memcpy

from replay.logs._columns cimport writable_cells_of

import numpy as np

cdef enum:
    SKIP, FLOAT, TEXT
    LINE_END = 10

cdef double[16] POWERS = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15]


cdef struct Entry:
    uint64_t key      # a cell of up to 7 bytes is its own key; a longer one is hashed. 0 is a free slot.
    uint32_t offset   # into `texts`
    int32_t code


cdef struct Column:
    int kind
    double* floats
    int32_t* codes    # for floats, the rows whose cells are in `texts`
    uint8_t* texts    # cells, each followed by a line end
    size_t used, room
    int32_t count     # of cells in `texts`
    Entry* slots
    size_t mask
    Entry last


def split(bytes data not None, Py_ssize_t lines, int separator, bytes kinds not None):
    """`kinds` has 0 to skip a column, 1 for floats and 2 for text. None if any line is empty or of another width.

    Floats give (numbers, rows, texts): NaN where a cell is empty, and the rows and texts of those that are too
    hard for this parser. Text gives (None, codes, texts): the distinct cells, in order of first appearance.
    """
    cdef const uint8_t* start = data
    cdef Py_ssize_t size = len(data), width = len(kinds), index
    cdef int outcome
    if not (0 < size < 1 << 31 and 0 < lines <= size and width and start[size - 1] == LINE_END):
        return None
    cdef Column* columns = <Column*>calloc(width, sizeof(Column))
    if columns == NULL:
        raise MemoryError
    try:
        arrays = {}
        for index in range(width):
            columns[index].kind = kinds[index]
            if kinds[index] != SKIP:
                arrays[index] = np.empty(lines) if kinds[index] == FLOAT else None, np.empty(lines, np.int32)
                columns[index].codes = <int32_t*>writable_cells_of(arrays[index][1], np.int32, (lines,))
            if kinds[index] == FLOAT:
                columns[index].floats = <double*>writable_cells_of(arrays[index][0], np.float64, (lines,))
        with nogil:
            outcome = split_lines(start, start + size, lines, separator, columns, width)
        if outcome < 0:
            raise MemoryError
        if outcome == 0:
            return None
        found = {}
        for index, (numbers, rows) in arrays.items():
            texts = columns[index].texts[:columns[index].used] if columns[index].used else b""
            found[index] = numbers, rows if numbers is None else rows[:columns[index].count], texts
        return found
    finally:
        for index in range(width):
            free(columns[index].texts)
            free(columns[index].slots)
        free(columns)


cdef int split_lines(
    const uint8_t* at, const uint8_t* end, Py_ssize_t lines, uint8_t separator, Column* columns, Py_ssize_t width
) noexcept nogil:
    """1 when done, 0 for an irregular line, -1 when out of memory. The final line end stops every scan."""
    cdef Py_ssize_t row, index
    cdef const uint8_t* line
    for row in range(lines):
        if at == end:
            return 0
        line = at
        for index in range(width):
            if columns[index].kind == FLOAT:
                at = read_float(at, separator, &columns[index], row)
            elif columns[index].kind == TEXT:
                at = read_text(at, separator, &columns[index], row)
            else:
                at = cell_end(at, separator)
            if at == NULL:
                return -1
            if (at[0] == LINE_END) != (index == width - 1):
                return 0
            at += 1
        if at - line == width:
            return 0
    return at == end


cdef inline const uint8_t* cell_end(const uint8_t* at, uint8_t separator) noexcept nogil:
    while at[0] != separator and at[0] != LINE_END:
        at += 1
    return at


cdef inline const uint8_t* read_float(
    const uint8_t* start, uint8_t separator, Column* column, Py_ssize_t row
) noexcept nogil:
    """Up to 15 digits and their power of ten are both exact, so one division rounds correctly (Clinger, 1990)."""
    cdef const uint8_t* at = start
    cdef uint64_t digits = 0
    cdef Py_ssize_t whole, places = 0
    while <uint8_t>(at[0] - c'0') < 10:
        digits = 10 * digits + (at[0] - c'0')
        at += 1
    whole = at - start
    if at[0] == c'.' and whole:
        at += 1
        while <uint8_t>(at[0] - c'0') < 10:
            digits = 10 * digits + (at[0] - c'0')
            at += 1
        places = at - start - whole - 1
    if (at[0] == separator or at[0] == LINE_END) and whole + places <= 15:
        column.floats[row] = <double><long long>digits / POWERS[places] if whole else NAN
        return at
    at = cell_end(at, separator)
    column.floats[row] = 0.0
    column.codes[column.count] = row
    return at if keep(column, start, at - start) else NULL


cdef inline const uint8_t* read_text(
    const uint8_t* start, uint8_t separator, Column* column, Py_ssize_t row
) noexcept nogil:
    cdef const uint8_t* at = start
    cdef uint64_t key = 1
    cdef size_t size, index
    while at[0] != separator and at[0] != LINE_END:
        key = (key << 8 | key >> 56) ^ at[0]
        at += 1
    size = at - start
    if size > 7:
        key = hashed(start, size)
    if not holds(column, &column.last, key, start, size):
        if 2 * <size_t>column.count >= column.mask and not grow(column):
            return NULL
        index = place(key) & column.mask
        while column.slots[index].key and not holds(column, &column.slots[index], key, start, size):
            index = (index + 1) & column.mask
        if not column.slots[index].key:
            column.slots[index] = Entry(key, column.used, column.count)
            if not keep(column, start, size):
                return NULL
        column.last = column.slots[index]
    column.codes[row] = column.last.code
    return at


cdef inline bint holds(
    const Column* column, const Entry* slot, uint64_t key, const uint8_t* cell, size_t size
) noexcept nogil:
    if slot.key != key or size <= 7:
        return slot.key == key
    return (
        slot.offset + size < column.used
        and column.texts[slot.offset + size] == LINE_END
        and memcmp(column.texts + slot.offset, cell, size) == 0
    )


cdef inline uint64_t hashed(const uint8_t* cell, size_t size) noexcept nogil:
    """For 8 bytes or more. The top bit is set, which it is in no short cell's key."""
    cdef uint64_t key = size, word
    cdef size_t offset = 0
    while offset < size:
        memcpy(&word, cell + min(offset, size - 8), 8)
        key = (key ^ word) * 0x9E3779B97F4A7C15ULL
        key ^= key >> 29
        offset += 8
    return key | 0x8000000000000000ULL


cdef inline size_t place(uint64_t key) noexcept nogil:
    return ((key ^ key >> 31) * 0x9E3779B97F4A7C15ULL) >> 36


cdef bint grow(Column* column) noexcept nogil:
    cdef size_t mask = 4 * column.mask + 3 if column.mask else 8191, old, index
    cdef Entry* slots = <Entry*>calloc(mask + 1, sizeof(Entry))
    if slots == NULL:
        return False
    for old in range(column.mask + 1 if column.mask else 0):
        if column.slots[old].key:
            index = place(column.slots[old].key) & mask
            while slots[index].key:
                index = (index + 1) & mask
            slots[index] = column.slots[old]
    free(column.slots)
    column.slots, column.mask = slots, mask
    return True


cdef inline bint keep(Column* column, const uint8_t* cell, size_t size) noexcept nogil:
    cdef uint8_t* texts
    if column.used + size >= column.room:
        column.room = 2 * (column.used + size) + 4096
        texts = <uint8_t*>realloc(column.texts, column.room)
        if texts == NULL:
            return False
        column.texts = texts
    memcpy(column.texts + column.used, cell, size)
    column.texts[column.used + size] = LINE_END
    column.used += size + 1
    column.count += 1
    return True
