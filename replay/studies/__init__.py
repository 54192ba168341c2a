"""Many replays at once: tune, compare and the regret rate."""
