"""A store in a dict."""

from pacer.shared.stores.protocol import REVISION, Store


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
