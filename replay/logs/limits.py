"""What is refused as too large, and how much is held in memory at once."""

LINE_BYTES = 1 << 20
COLUMNS = 10_000
BIDDERS = 100_000
"""Rows in one auction."""
CAMPAIGNS = 1_000_000
DOCUMENT_BYTES = 256 << 20
"""JSON, TOML and workbooks, which are read whole."""
BLANK_LINES = 1 << 21
"""Twice the rows of a spreadsheet, which may save them all."""
UNPACKED_BYTES, UNPACKED_TIMES = 64 << 20, 50
"""A packed Parquet, Arrow or xlsx file may pass one of these. They are compact already, so they shrink little."""

# No result depends on these three.
BLOCK_BYTES = 8 << 20
BATCH_ROWS = 1 << 20
MEMORY_BYTES = 320 << 20
"""A log whose arrays are larger waits in a temporary file."""
