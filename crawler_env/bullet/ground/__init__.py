"""The smooth ground under other people's robots."""
