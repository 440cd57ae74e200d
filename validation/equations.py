"""The equations of motion in plain NumPy. Only the model's data is shared with the library."""

import itertools

import numpy as np
from scipy.interpolate import CubicSpline

from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.model.fluid import Fluid
from crawler_env.model.forces import LinkInputs, MassInputs, applied
from crawler_env.model.model import Model
from crawler_env.model.sections import SECTIONS
from crawler_env.model.surroundings import Noise, Terrain

from .laws import depth, directed, ground_energy, ground_forces, positive_area, positive_part
from .solid import Solids

_BITS = 2**64
_WRITTEN = ("actuators", "ground", "grip", "gait", "terrain", "noise", "fluid", "solid", "voxels")


def fluid_drag(fluid: Fluid, spans: Floats, end_velocities: Floats) -> Floats:
    """On the ends (links, 2, 3) of each link, by Gauss's rule of two points on each half."""
    nodes = (np.polynomial.legendre.leggauss(2)[0] + np.array([[1], [3]])).ravel() / 4
    shares = np.column_stack([1 - nodes, nodes])
    lengths = np.linalg.norm(spans, axis=1)[:, None, None]
    axes, through = spans[:, None] / lengths, shares @ (end_velocities - fluid.current)
    along = (through * axes).sum(axis=2, keepdims=True) * axes
    drag = np.zeros_like(through)
    for coefficient, part in ((fluid.along, along), (fluid.across, through - along)):
        speed = np.linalg.norm(part, axis=2, keepdims=True) if fluid.law == "quadratic" else 1.0
        drag -= np.reshape(coefficient, (-1, 1, 1)) * speed * part
    return np.asarray(lengths * (shares.T @ drag) / len(nodes))


class Landscape:
    """The terrain's height and gradient, with the height map as a product of SciPy's splines."""

    def __init__(self, terrain: Terrain) -> None:
        self._terrain = terrain
        shape = () if terrain.heights is None else terrain.heights.shape
        self._bases = [
            CubicSpline(
                terrain.spacing * np.arange(count + 1),
                np.eye(count)[np.arange(count + 1) % count],
                bc_type="periodic",
            )
            for count in shape
        ]

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        terrain, x, y = self._terrain, points[:, 0], points[:, 1]
        k = 2 * np.pi / terrain.bump_wavelength
        height = points[:, :2] @ terrain.slope + terrain.bump_height * np.sin(k * x) * np.cos(k * y)
        waves = [np.cos(k * x) * np.cos(k * y), -np.sin(k * x) * np.sin(k * y)]
        gradient = terrain.slope + terrain.bump_height * k * np.column_stack(waves)
        if terrain.heights is not None:
            in_x, in_y = self._bases
            mapped = [
                ((in_x(x, by_x) @ terrain.heights) * in_y(y, by_y)).sum(axis=1)
                for by_x, by_y in ((0, 0), (1, 0), (0, 1))
            ]
            height, gradient = height + mapped[0], gradient + np.column_stack(mapped[1:])
        return height, gradient


def _splitmix(*words: int) -> int:
    state = 0
    for word in words:
        state = (state + word + 0x9E3779B97F4A7C15) % _BITS
        state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % _BITS
        state = (state ^ state >> 27) * 0x94D049BB133111EB % _BITS
        state ^= state >> 31
    return state


class RandomForces:
    """The model's noise for stream 0, as a function of the time since the start."""

    def __init__(self, noise: Noise, masses: int) -> None:
        self._noise, self._masses = noise, masses
        self._knots: dict[int, Floats] = {}

    def _knot(self, index: int) -> Floats:
        if index not in self._knots:
            draws = [_splitmix(self._noise.seed, 0, c, index) for c in range(3 * self._masses)]
            uniform = np.array([draw / _BITS for draw in draws]).reshape(-1, 3)
            self._knots[index] = self._noise.strength * np.sqrt(3) * (2 * uniform - 1)
        return self._knots[index]

    def __call__(self, elapsed: float) -> Floats:
        index, share = divmod(max(elapsed, 0.0) / self._noise.interval, 1)
        weight = 3 * share**2 - 2 * share**3
        return (1 - weight) * self._knot(int(index)) + weight * self._knot(int(index) + 1)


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
        self.free = np.array([1.0, not model.planar, 1.0])
        self._up = np.tile((0.0, 0.0, 1.0), (model.mass_count, 1))
        self._landscape = Landscape(model.terrain) if model.terrain else None
        self._noise = RandomForces(model.noise, model.mass_count) if model.noise else None
        self._solids = Solids(model) if model.solid or model.obstacles else None

    def gait(self, time: float) -> tuple[Floats, Floats]:
        """The rest lengths at gait time `time`, and their rates."""
        gait, nominal = self.model.gait, self.model.rest_length
        if gait is None:
            return nominal, 0 * nominal
        rest, rate = nominal, 0 * nominal
        for order, end in enumerate(("", "_2", "_3", "_4"), 1):
            if (amplitude := getattr(gait, f"amplitude{end}")) is not None:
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
        springs, dampers = self.model.stiffness * (lengths - rest), self.model.damping * rates
        if self.model.cable.any():
            springs, dampers = self._with_cables(lengths - rest, springs, dampers)
        springs = springs - self._unstored(lengths - rest)[1]
        forces = -self.incidence.T @ (spans * ((springs + dampers) / lengths)[:, None])
        return forces + self._crushing(positions)[1], springs, float(dampers @ rates)

    def _unstored(self, stretches: Floats) -> tuple[float, Floats]:
        """The energy that springs do not hold because their force has a bound, and its slopes."""
        model = self.model
        if model.max_force is None:
            return 0.0, 0 * stretches

        def taut(values: Floats) -> Floats:
            return np.where(model.cable, positive_part(values, model.slack_smoothing), values)

        step = 1e-5 * model.slack_smoothing
        slopes = (taut(stretches + step) - taut(stretches - step)) / (2 * step) if step else 1.0
        limit = np.asarray(model.max_force) / np.maximum(model.stiffness, 1e-200)
        beyond = np.sign(stretches) * np.maximum(np.abs(taut(stretches)) - limit, 0)
        return float(model.stiffness @ beyond**2 / 2), model.stiffness * beyond * slopes

    def _crushing(self, positions: Floats) -> tuple[float, Floats]:
        """The voxels' bulk energy and its force, from determinants and their cofactors."""
        voxels, energy, forces = self.model.voxels, 0.0, np.zeros_like(positions)
        if voxels is None or not voxels.bulk:
            return energy, forces
        count, axes = voxels.kinds.ndim, [0, 2] if self.model.planar else [0, 1, 2]
        masses = voxels.corners.reshape(-1, *[2] * count)
        for corner in itertools.product((0, 1), repeat=count):
            ends = np.array(
                [
                    [masses[:, *corner[:k], end, *corner[k + 1 :]] for k in range(count)]
                    for end in (0, 1)
                ]
            ).swapaxes(1, 2)
            edges = (positions[ends[1]] - positions[ends[0]])[..., axes] / voxels.side
            lack = np.maximum(0.25 - np.linalg.det(edges), 0)
            energy += voxels.bulk * (lack @ lack) / 2
            for edge, axis in itertools.product(range(count), repeat=2) if lack.any() else ():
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
        model, stretches = self.model, self.lengths(positions) - rest
        in_cables = positive_area(stretches, model.slack_smoothing)
        unbounded = model.stiffness @ np.where(model.cable, in_cables, stretches**2 / 2)
        return float(unbounded) - self._unstored(stretches)[0]

    def _geometry(self, positions: Floats) -> tuple[Floats, Floats, Floats]:
        """How far each mass has sunk, its depth for the force laws, and the normal under it."""
        ground, terrain = self.model.ground, self.model.terrain
        if not ground.floor:
            return np.full(len(positions), -ground.smoothing), 0 * self.model.mass, self._up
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
        """By their accounts in the ledger: more forces, and the velocity of what each rubs on."""
        model, spans, found = self.model, self.incidence @ positions, {}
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
        """Cancels each link's tension beyond its bound, less what `links` has left out."""
        model, lengths = self.model, self.lengths(positions)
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
        """Their formulas run in NumPy here."""
        lengths, total = self.lengths(positions), np.zeros_like(positions)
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
        return self._noise(elapsed) * self.free if self._noise else 0 * self.weights

    def energies(self, positions: Floats, velocities: Floats, rest: Floats) -> list[float]:
        """Kinetic, gravitational, spring and ground energy."""
        model = self.model
        return [
            float(model.mass @ (velocities**2).sum(axis=1) / 2),
            float(-(self.weights * positions).sum()),
            self.spring_energy(positions, rest),
            float(ground_energy(model.ground, self._geometry(positions)[0]).sum()),
        ]
