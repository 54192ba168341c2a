"""One campaign's stored fields, as one attempt at a change sees them."""

cimport cython

import json

from pacer.errors import StoreError
from pacer.shared.stores.protocol import REVISION, Write


class OvertakenError(Exception):
    """Another worker wrote between two reads."""


@cython.final
cdef class Record:
    """Reads fields as they are asked for, and keeps changes aside until they are written together."""

    cdef object store
    cdef readonly str campaign
    cdef readonly list warnings
    cdef dict known  # None for a field that is not there
    cdef dict changes

    def __init__(self, store, str campaign not None, asked, dict found not None):
        self.store, self.campaign, self.warnings, self.changes = store, campaign, [], {}
        self.known = {field: found.get(field) for field in asked}

    cdef int read(self, list fields) except -1:
        found = self.store.read({self.campaign: [REVISION, *fields]})[self.campaign]
        if isinstance(found, StoreError):
            raise found
        if found.get(REVISION) != self.known[REVISION]:
            raise OvertakenError
        for field in fields:
            self.known[field] = found.get(field)
        return 0

    cpdef bytes get(self, str field):
        if field not in self.known:
            self.read([field])
        return self.known[field]

    def names(self, str prefix):
        """Of the stored fields that start so."""
        return self.store.fields(self.campaign, prefix)

    def read_all(self, str prefix):
        names = self.names(prefix)
        self.read_ahead(names)
        return names

    def read_ahead(self, fields):
        """In one trip."""
        if unread := [field for field in fields if field not in self.known]:
            self.read(unread)

    cpdef int put(self, str field, bytes content) except -1:
        """None deletes the field."""
        if field not in self.known or self.known[field] != content:
            self.known[field] = self.changes[field] = content
        return 0

    def put_all(self, dict contents not None):
        for field, content in contents.items():
            self.put(field, content)

    def get_json(self, str field):
        content = self.get(field)
        return None if content is None else json.loads(content)

    def put_json(self, str field, content):
        self.put(field, json.dumps(content, separators=(",", ":")).encode())

    def warn_once_written(self, str event, **fields):
        self.warnings.append((event, fields))

    def to_write(self, revisions):
        if not self.changes:
            return None
        puts = {field: content for field, content in self.changes.items() if content is not None}
        deletes = [field for field, content in self.changes.items() if content is None]
        puts[REVISION] = next(revisions).to_bytes(13, "little")
        return Write(self.campaign, self.known[REVISION], puts, deletes)
