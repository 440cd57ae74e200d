from .chains import chain as chain
from .importing import Imported as Imported, import_body as import_body
from .skins import with_skin as with_skin
from .tensegrities import (
    six_bar_tensegrity as six_bar_tensegrity,
    tensegrity_prism as tensegrity_prism,
)
from .voxel_robots import voxel_robot as voxel_robot
from .wheels import rimless_wheel as rimless_wheel
from .worlds import in_world as in_world, with_object as with_object
