"""Force laws, the time step and readings, as compiled code. docs/physics.md is the guide."""
