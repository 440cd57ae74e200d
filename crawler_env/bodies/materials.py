"""Masses and links for a file of voxels that each have a material."""

import numpy as np

from crawler_env.bodies.formats.voxel_files import VoxelFile
from crawler_env.bodies.sizing import with_floor
from crawler_env.bodies.solids import Shape
from crawler_env.bodies.voxels import Part, lattice_of
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.actuators import Actuators
from crawler_env.model.model import Model
from crawler_env.model.voxels import RIGID

_MOST_CONTRAST = 10.0  # Between moduli. The stiffest sets the time step, and the softest the sag.
_MOST_STRETCH = 100.0  # Between a voxel's sides


def from_voxel_file(file: VoxelFile, sides: Floats) -> Shape:
    """Make the lattice of a file's voxels.

    A voxel that swells is an actuator. A shared link has the mean of its voxels' properties.
    """
    if sides.max() > _MOST_STRETCH * sides.min():
        raise InputError(f"its voxels' sides are {sides.tolist()}; make them nearer to cubes")
    found = lattice_of(Part(file.cells, np.full(len(file.cells), RIGID, float)), planar=False)
    voxels_at_link = np.bincount(found.links.ravel())
    moduli = (file.modulus / file.modulus.min()).clip(max=_MOST_CONTRAST)
    summed_moduli = np.bincount(found.links.ravel(), moduli.repeat(found.links.shape[1]))
    stiffness = summed_moduli / voxels_at_link
    densities = file.density / file.density.max()
    masses = np.bincount(found.corners.ravel(), densities.repeat(8))
    driven = found.links[file.swing != 0]
    # The weights are rounded down, so that they add up to 1 at most.
    weights = np.floor(1000 / voxels_at_link[driven]) / 1000
    model = Model(
        found.places * sides,
        found.pairs,
        mass=with_floor(masses),
        stiffness=found.stiffness * stiffness,
        actuators=Actuators(list(driven), list(weights)) if len(driven) else None,
    )
    left_out = list(file.left_out)
    if file.modulus.max() > _MOST_CONTRAST * file.modulus.min():
        left_out.append(f"moduli above {_MOST_CONTRAST:g} times the softest")
    return Shape(model, {"not carried over": "; ".join(left_out)})
