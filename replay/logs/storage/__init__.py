"""Logs on disk: set aside while they are too large for memory, or converted for good."""
