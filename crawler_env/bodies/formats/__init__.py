"""Readers of other programs' files. Each is a function of the file's bytes.

The mesh readers are our own: trimesh and meshio misread indented OBJ files, refuse mixed PLY faces
and most of Gmsh's options, and unpack compressed data without a bound.
"""
