"""What keeps a voxel from turning inside out, which springs alone cannot.

The edges at each of its corners span an area, or in space a volume. Once that is a share `s` of the
nominal one, with s < 1/4, it holds the energy `bulk · (1/4 - s)² / 2`.
"""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crawler_env.compiled.layout import Field
from crawler_env.compiled.tracing import Real, total
from crawler_env.compiled.vectors import ZERO, Vector, scatter
from crawler_env.model.model import Model
from crawler_env.model.voxels import LEAST_SHARE
from crawler_env.physics.instant import MASS, Instant
from crawler_env.physics.term import Force, RateBound, Rates, Term

VOXEL = "voxel"
_PER_VOLUME = Field("shared", "per voxel volume")
_ACROSS = Vector(0.0, 1.0, 0.0)  # A planar voxel's edge along y
_STEEPEST = 4.0  # The squared slope of a share by its corners, in sides


@dataclass(frozen=True)
class BulkTerm(Term):
    title = "voxels.bulk"
    can_be_padded = True

    @classmethod
    def of(cls, model: Model, in_use: Container[str]) -> Iterator[Term]:
        if "voxels.bulk" in in_use:
            yield cls()

    @classmethod
    def padding_key(cls, model: Model, in_use: Container[str]) -> tuple[Any, ...] | None:
        return super().padding_key(model, in_use), model.voxels and model.voxels.side

    def forces(self, now: Instant) -> list[Force]:
        bits = (2, 0, 1) if now.planar else (4, 2, 1)  # A corner's number has one for each axis.
        masses = Field("shared", "voxels.corners", VOXEL, 2 * bits[0], is_index=True).places()
        corners = [now.in_plane(now.position).at(mass) for mass in masses]
        pushes = [ZERO] * len(corners)
        bulk = now.constant("voxels.bulk")
        energy: Real = 0.0
        for k in range(len(corners)):
            x, y, z = (corners[k | bit] - corners[k & ~bit] if bit else _ACROSS for bit in bits)
            lack = np.maximum(LEAST_SHARE - x.dot(y.cross(z)) * _PER_VOLUME.read(), 0.0)
            lack = lack * now.present(VOXEL)
            energy = energy + lack * lack
            pressure = bulk * _PER_VOLUME.read() * lack
            for bit, slope in zip(bits, (y.cross(z), z.cross(x), x.cross(y)), strict=True):
                if bit:
                    pushes[k | bit] += pressure * slope
                    pushes[k & ~bit] -= pressure * slope
        on_masses = scatter(MASS, *zip(masses, pushes, strict=True))
        return [Force("bulk", on_masses=on_masses, potential=0.5 * bulk * total(energy, VOXEL))]

    def tables(self, model: Model) -> Mapping[str, ArrayLike]:
        assert model.voxels
        volume = model.voxels.side**model.voxels.kinds.ndim
        return {"voxels.corners": model.voxels.corners, "per voxel volume": 1 / volume}

    def bound(self, model: Model) -> RateBound:
        assert model.voxels
        slope = _STEEPEST / model.voxels.side**2
        return lambda constants: Rates(
            rare=slope * constants["voxels.bulk"][:, 0] / constants["masses.mass"].min(axis=1)
        )
