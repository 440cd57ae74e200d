"""Everything that draws a crawler: frames, and the window with its controls."""
