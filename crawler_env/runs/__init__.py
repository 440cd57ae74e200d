"""Runs of one crawler on either engine, and their records."""
