"""Builders of bodies, and the importer of other programs' files."""

from crawler_env.bodies.chains import chain
from crawler_env.bodies.importing import Imported, import_body
from crawler_env.bodies.tensegrities import six_bar_tensegrity, tensegrity_prism
from crawler_env.bodies.voxels import voxel_robot

__all__ = [
    "Imported",
    "chain",
    "import_body",
    "six_bar_tensegrity",
    "tensegrity_prism",
    "voxel_robot",
]
