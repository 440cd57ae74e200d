"""Readers of other programs' files. Each is a function of the file's bytes.

The mesh readers are our own. meshio failed on 56 of 81 files that Gmsh wrote with various options,
and on 42 of 66 legacy VTK files, and trimesh misreads indented OBJ files. They also refuse mixed
PLY faces, and unpack compressed data without a bound.
"""
