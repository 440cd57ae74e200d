"""Builders of bodies and worlds, and the importer of other programs' files."""

from crawler_env.bodies.chains import chain
from crawler_env.bodies.importing import Imported, import_body
from crawler_env.bodies.skins import with_skin
from crawler_env.bodies.tensegrities import six_bar_tensegrity, tensegrity_prism
from crawler_env.bodies.voxel_robots import voxel_robot
from crawler_env.bodies.wheels import rimless_wheel
from crawler_env.bodies.worlds import in_world, with_object

__all__ = [
    "Imported",
    "chain",
    "import_body",
    "in_world",
    "rimless_wheel",
    "six_bar_tensegrity",
    "tensegrity_prism",
    "voxel_robot",
    "with_object",
    "with_skin",
]
