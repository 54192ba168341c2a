"""The arithmetic of pacing, in C functions that make no Python call."""
