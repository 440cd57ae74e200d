"""Bundled model files and trained policies."""
