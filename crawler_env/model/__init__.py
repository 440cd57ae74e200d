"""What a crawler is, and its file: plain data."""
