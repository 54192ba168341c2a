"""Importing it speeds up `Agent.bid` and `Agent.observe`. It has nothing to call from Python."""
