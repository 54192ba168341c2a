"""One budget among many workers: the messages, the store's books, and each worker's side. See docs/sharing.md."""
