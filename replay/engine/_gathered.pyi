"""The scalar auction loop, for `replay.engine._horizon`. It has nothing to call from Python."""
