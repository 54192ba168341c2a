"""The auction loops: scalar, vector and on clock time."""
