"""A window of auctions, for `replay.engine._rivals`. It has nothing to call from Python."""
