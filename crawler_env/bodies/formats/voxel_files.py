"""What a file of voxels in space says."""

from typing import NamedTuple

from crawler_env.checks import Floats, Ints
from crawler_env.errors import InputError
from crawler_env.model.model import MAX_MASSES


class VoxelFile(NamedTuple):
    """Each array has a row for each voxel. Only the ratios of densities and of moduli count.

    swing: how far each voxel swells, which is 0 for a passive one; and `phase`, in radians.
    left_out: what the file has beyond this, in words.
    """

    cells: Ints
    sides: Floats
    density: Floats
    modulus: Floats
    swing: Floats
    phase: Floats
    left_out: list[str]


def require_few(voxels: int) -> None:
    if voxels > MAX_MASSES:
        raise InputError(
            f"it has {voxels:,} voxels or more, and a model has at most {MAX_MASSES:,} masses; "
            "scale it down in its editor"
        )
