"""Tasks that come with a world: EvoGym's 32, and three in space."""
