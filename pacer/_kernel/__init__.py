"""The arithmetic of pacing, as inline C functions that make no Python call."""
