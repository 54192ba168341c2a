"""The loop for a fleet, for `replay.engine._live`."""

AUCTIONS_IN_SIGHT: int
