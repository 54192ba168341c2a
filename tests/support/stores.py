"""A store in a dict."""

from threading import Event, Lock

from pacer.shared.stores.protocol import REVISION, OutageError, Store


class MemoryStore(Store):
    """A write replaces a campaign's dict, so a shallow copy of `stored` is a backup."""

    def __init__(self):
        self.stored = {}

    def read(self, wanted):
        return {
            name: {field: kept[field] for field in fields if field in kept}
            for name, fields in wanted.items()
            for kept in [self.stored.get(name, {})]
        }

    def write(self, writes):
        return [self.make(write) for write in writes]

    def make(self, write):
        campaign, revision, puts, deletes = write
        kept = self.stored.get(campaign, {})
        if kept.get(REVISION) != revision:
            return False
        kept = self.stored[campaign] = kept | puts
        for field in deletes:
            kept.pop(field, None)
        return True

    def campaigns(self):
        return list(self.stored)

    def fields(self, campaign, prefix):
        return [field for field in self.stored.get(campaign, ()) if field.startswith(prefix)]

    def close(self):
        pass


class WatchedStore(MemoryStore):
    """Keeps the writes of each trip, and the fields that are asked for. Writes wait for `open`, and fail if `down`."""

    def __init__(self):
        super().__init__()
        self.trips, self.asked, self.down = [], set(), False
        self.open, self.blocked, self._lock = Event(), Event(), Lock()
        self.open.set()

    def read(self, wanted):
        if self.down:
            raise OutageError("down")
        self.asked.update(field for fields in wanted.values() for field in fields)
        return super().read(wanted)

    def write(self, writes):
        if not self.open.is_set():
            self.blocked.set()
        assert self.open.wait(30)
        with self._lock:
            self.trips.append(writes)
            return super().write(writes)

    def written(self):
        """The campaigns, since the last call."""
        trips, self.trips = self.trips, []
        return [write.campaign for writes in trips for write in writes]
