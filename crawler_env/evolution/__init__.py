"""Evolving the shape, the materials and the control of voxel robots together."""
