"""The one way to step and read crawlers, and the batch engine."""
