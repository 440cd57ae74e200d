"""Force laws and the time step: compiled, with no input or output."""
