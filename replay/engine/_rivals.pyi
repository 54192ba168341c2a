"""The loop for rival live accounts, for `replay.engine._live`. It has nothing to call from Python."""
