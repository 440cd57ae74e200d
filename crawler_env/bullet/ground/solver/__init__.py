"""The smooth ground under rigid links, whose dynamics belong to another simulator."""
