"""The only code that imports pybullet: plugins, engine and scene."""
