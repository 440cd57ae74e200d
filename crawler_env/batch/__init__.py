"""Many crawlers at once: vector instructions across crawlers, threads across blocks."""
