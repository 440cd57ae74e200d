"""What a file of voxels in space says."""

from typing import NamedTuple

from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.model import MAX_MASSES


class VoxelFile(NamedTuple):
    """A file's voxels, with their materials. Only the ratios of densities and of moduli count."""

    cells: Ints  # (voxels, 3)
    sides: Floats  # (3,): those of one voxel
    density: Floats  # (voxels,)
    modulus: Floats  # (voxels,)
    swing: Floats  # (voxels,): how far each swells, which is 0 for a passive one
    phase: Floats  # (voxels,): in radians
    left_out: list[str]  # What the file has beyond this, in words


def require_few(voxels: int) -> None:
    if voxels > MAX_MASSES:
        raise InputError(
            f"it has {voxels:,} voxels or more, and a model has at most {MAX_MASSES:,} masses; "
            "scale it down in its editor"
        )
