"""From what a cell says to what it means: numbers, times and column names."""
