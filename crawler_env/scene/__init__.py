"""What a crawler looks like, and frames of it that need no display."""
