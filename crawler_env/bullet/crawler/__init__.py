"""Crawlers as PyBullet bodies: the plugin for a user's world, and the engine."""
