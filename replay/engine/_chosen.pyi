"""The loop for a fleet, for `replay.engine._live`. It has nothing to call from Python."""
