"""Learned first-price bids, for the other compiled modules. It has nothing to call from Python."""
