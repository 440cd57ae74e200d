"""The equations of motion in plain NumPy. Only the model's data is shared with the library."""

import itertools

import numpy as np

from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.fluid import Fluid
from crawler_env.model.forces import LinkInputs, MassInputs, applied
from crawler_env.model.model import Model
from crawler_env.model.sections import SECTIONS

from .laws import depth, directed, ground_energy, ground_forces, positive_area, positive_part
from .solid import Solids
from .surroundings import Landscape, RandomForces

# The sections of a model that have their equations here
_WRITTEN = ("actuators", "ground", "grip", "gait", "terrain", "noise", "fluid", "solid", "voxels")


def fluid_drag(fluid: Fluid, spans: Floats, end_velocities: Floats) -> Floats:
    """Return the drag on each link's ends (links, 2, 3), by two-point Gauss on each half."""
    nodes = (np.polynomial.legendre.leggauss(2)[0] + np.array([[1], [3]])).ravel() / 4
    shares = np.column_stack([1 - nodes, nodes])
    lengths = np.linalg.norm(spans, axis=1)[:, None, None]
    axes = spans[:, None] / lengths
    through = shares @ (end_velocities - fluid.current)
    along = (through * axes).sum(axis=2, keepdims=True) * axes
    drag = np.zeros_like(through)
    for coefficient, part in ((fluid.along, along), (fluid.across, through - along)):
        speed = np.linalg.norm(part, axis=2, keepdims=True) if fluid.law == "quadratic" else 1.0
        drag -= np.reshape(coefficient, (-1, 1, 1)) * speed * part
    return np.asarray(lengths * (shares.T @ drag) / len(nodes))


class Equations:
    """Forces and energies of a model, for positions and velocities of shape (masses, 3)."""

    def __init__(self, model: Model) -> None:
        for name in SECTIONS:
            if name not in _WRITTEN and getattr(model, name):
                raise InputError(f"the SciPy reference has no equation for [{name}]; remove it")
        self.model = model
        self.incidence = np.zeros((model.link_count, model.mass_count))
        self.incidence[np.arange(model.link_count)[:, None], model.pairs] = (-1.0, 1.0)
        carried = model.fluid.buoyancy if model.fluid else 0.0
        self.weights = np.outer(model.mass * (1 - carried), (0.0, 0.0, -model.gravity))
        self.free = np.array([1.0, 0.0 if model.planar else 1.0, 1.0])
        self._up = np.tile((0.0, 0.0, 1.0), (model.mass_count, 1))
        self._landscape = Landscape(model.terrain) if model.terrain else None
        self._noise = RandomForces(model.noise, model.mass_count) if model.noise else None
        self._solids = Solids(model) if model.solid or model.obstacles else None

    def gait(self, time: float) -> tuple[Floats, Floats]:
        """The rest lengths at gait time `time`, and their rates."""
        gait = self.model.gait
        nominal = self.model.rest_length
        if gait is None:
            return nominal, np.zeros_like(nominal)
        rest = nominal
        rate = np.zeros_like(nominal)
        for order, end in enumerate(("", "_2", "_3", "_4"), 1):
            amplitude = getattr(gait, f"amplitude{end}")
            if amplitude is not None:
                frequency = order * 2 * np.pi / gait.period
                angle = frequency * time + getattr(gait, f"phase{end}")
                rest = rest + gait.epsilon * amplitude * np.cos(angle)
                rate = rate - frequency * gait.epsilon * amplitude * np.sin(angle)
        return rest, rate

    def lengths(self, positions: Floats) -> Floats:
        lengths: Floats = np.linalg.norm(self.incidence @ positions, axis=1)
        return lengths

    def links(
        self, positions: Floats, velocities: Floats, rest: Floats
    ) -> tuple[Floats, Floats, float]:
        """The links' forces on the masses, their spring tensions, and the power that they lose."""
        spans = self.incidence @ positions
        lengths = np.sqrt((spans * spans).sum(axis=1))
        rates = (spans * (self.incidence @ velocities)).sum(axis=1) / lengths
        springs = self.model.stiffness * (lengths - rest)
        dampers = self.model.damping * rates
        if self.model.cable.any():
            springs, dampers = self._with_cables(lengths - rest, springs, dampers)
        springs = springs - self._unstored(lengths - rest)[1]
        forces = -self.incidence.T @ (spans * ((springs + dampers) / lengths)[:, None])
        return forces + self._crushing(positions)[1], springs, float(dampers @ rates)

    def _unstored(self, stretches: Floats) -> tuple[float, Floats]:
        """The energy that springs do not hold because their force has a bound, and its slopes."""
        model = self.model
        if model.max_force is None:
            return 0.0, np.zeros_like(stretches)

        def taut(values: Floats) -> Floats:
            return np.where(model.cable, positive_part(values, model.slack_smoothing), values)

        step = 1e-5 * model.slack_smoothing
        slopes = (taut(stretches + step) - taut(stretches - step)) / (2 * step) if step else 1.0
        limit = np.asarray(model.max_force) / np.maximum(model.stiffness, 1e-200)
        beyond = np.sign(stretches) * np.maximum(np.abs(taut(stretches)) - limit, 0)
        return float(model.stiffness @ beyond**2 / 2), model.stiffness * beyond * slopes

    def _crushing(self, positions: Floats) -> tuple[float, Floats]:
        """The voxels' bulk energy and its force, from determinants and their cofactors."""
        voxels = self.model.voxels
        energy = 0.0
        forces = np.zeros_like(positions)
        if voxels is None or not voxels.bulk:
            return energy, forces
        count = voxels.kinds.ndim
        axes = [0, 2] if self.model.planar else [0, 1, 2]
        masses = voxels.corners.reshape(-1, *[2] * count)
        for corner in itertools.product((0, 1), repeat=count):
            # (2, voxels, edges): the masses at both ends of the edges that meet at this corner
            by_end = [
                [masses[:, *corner[:k], end, *corner[k + 1 :]] for k in range(count)]
                for end in (0, 1)
            ]
            ends = np.array(by_end).swapaxes(1, 2)
            edges = (positions[ends[1]] - positions[ends[0]])[..., axes] / voxels.side
            lack = np.maximum(0.25 - np.linalg.det(edges), 0)
            energy += voxels.bulk * (lack @ lack) / 2
            if not lack.any():
                continue
            for edge, axis in itertools.product(range(count), repeat=2):
                minor = np.linalg.det(np.delete(np.delete(edges, edge, 1), axis, 2))
                push = voxels.bulk * lack * (-1) ** (edge + axis) * minor / voxels.side
                np.add.at(forces[:, axes[axis]], ends[1, :, edge], push)
                np.add.at(forces[:, axes[axis]], ends[0, :, edge], -push)
        return energy, forces

    def _with_cables(
        self, stretches: Floats, springs: Floats, dampers: Floats
    ) -> tuple[Floats, Floats]:
        model = self.model
        taut = model.stiffness * positive_part(stretches, model.slack_smoothing)
        bounded = np.clip(dampers, -taut, taut)
        if model.slack_smoothing:
            bounded = taut * np.sin(np.arctan2(dampers, np.abs(taut)))
        return np.where(model.cable, taut, springs), np.where(model.cable, bounded, dampers)

    def spring_energy(self, positions: Floats, rest: Floats) -> float:
        model = self.model
        stretches = self.lengths(positions) - rest
        in_cables = positive_area(stretches, model.slack_smoothing)
        unbounded = model.stiffness @ np.where(model.cable, in_cables, stretches**2 / 2)
        return float(unbounded) - self._unstored(stretches)[0]

    def _geometry(self, positions: Floats) -> tuple[Floats, Floats, Floats]:
        """How far each mass has sunk, its depth for the force laws, and the normal under it."""
        ground = self.model.ground
        terrain = self.model.terrain
        if not ground.floor:
            return np.full(len(positions), -ground.smoothing), np.zeros(len(positions)), self._up
        if terrain is None or self._landscape is None:
            return -positions[:, 2], depth(ground, -positions[:, 2]), self._up
        height, gradient = self._landscape(positions)
        secant = np.sqrt(1 + terrain.slope @ terrain.slope)
        upward = np.column_stack([-gradient, np.ones(len(positions))]) * self.free
        size = np.linalg.norm(upward, axis=1)
        sunk = (height - positions[:, 2]) / secant
        return sunk, depth(ground, sunk) * size / secant, upward / size[:, None]

    def ground(self, positions: Floats, velocities: Floats) -> tuple[Floats, Floats, Floats]:
        _, depths, normals = self._geometry(positions)
        push, slip, bounce = ground_forces(self.model.ground, depths, normals, velocities)
        if self.model.grip is not None:
            slip = directed(self.model.grip, positions, normals, slip, np.arange(len(slip)))
        if self._solids:
            more = self._solids.forces(positions, velocities)
            return push + more[0], slip + more[1], bounce + more[2]
        return push, slip, bounce

    def further(
        self, positions: Floats, velocities: Floats, rest: Floats, elapsed: float
    ) -> dict[str, tuple[Floats, Floats]]:
        """Return the further forces by their accounts, with the velocity of what each rubs on."""
        model = self.model
        spans = self.incidence @ positions
        found = {}
        if model.fluid is not None:
            drag = np.zeros_like(positions)
            np.add.at(drag, model.pairs, fluid_drag(model.fluid, spans, velocities[model.pairs]))
            found["fluid_loss"] = drag, model.fluid.current
        if model.max_force is not None:
            found["motor_loss"] = self._withheld(positions, velocities, rest), np.zeros(3)
        if model.forces:
            own = self._own_forces(positions, velocities, rest, elapsed)
            found["forces_work"] = own, np.zeros(3)
        return found

    def _withheld(self, positions: Floats, velocities: Floats, rest: Floats) -> Floats:
        """Return forces that cancel each tension beyond its bound, less what `links` left out."""
        model = self.model
        lengths = self.lengths(positions)
        axes = self.incidence @ positions / lengths[:, None]
        rates = (axes * (self.incidence @ velocities)).sum(axis=1)
        parts = model.stiffness * (lengths - rest), model.damping * rates
        pull = np.add(*self._with_cables(lengths - rest, *parts))
        excess = np.sign(pull) * np.maximum(np.abs(pull) - np.asarray(model.max_force), 0)
        excess -= self._unstored(lengths - rest)[1]
        return np.asarray(self.incidence.T @ (axes * excess[:, None]))

    def _own_forces(
        self, positions: Floats, velocities: Floats, rest: Floats, elapsed: float
    ) -> Floats:
        """Return the sum of the user's forces, whose formulas run in NumPy here."""
        lengths = self.lengths(positions)
        total = np.zeros_like(positions)
        axes = self.incidence @ positions / lengths[:, None]
        rates = (axes * (self.incidence @ velocities)).sum(axis=1)
        of_links = LinkInputs(lengths - rest, rates, lengths, rest, elapsed)
        of_masses = MassInputs(tuple(positions.T), tuple(velocities.T), self.model.mass, elapsed)
        for force in self.model.forces:
            if force.on == "link":
                tensions = applied(force.formula, of_links, force.constants)
                total -= self.incidence.T @ (axes * np.reshape(tensions, (-1, 1)))
            else:
                for axis, part in enumerate(applied(force.formula, of_masses, force.constants)):
                    total[:, axis] += part
        return total

    def further_energies(self, positions: Floats) -> dict[str, float]:
        found = {"contact": self._solids.energy(positions)} if self._solids else {}
        if self.model.voxels and self.model.voxels.bulk:
            found["bulk"] = self._crushing(positions)[0]
        return found

    def noise(self, elapsed: float) -> Floats:
        return self._noise(elapsed) * self.free if self._noise else np.zeros_like(self.weights)

    def energies(self, positions: Floats, velocities: Floats, rest: Floats) -> list[float]:
        """Kinetic, gravitational, spring and ground energy."""
        model = self.model
        return [
            float(model.mass @ (velocities**2).sum(axis=1) / 2),
            float(-(self.weights * positions).sum()),
            self.spring_energy(positions, rest),
            float(ground_energy(model.ground, self._geometry(positions)[0]).sum()),
        ]
