"""Who touches whom, where and how hard."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from crawler_env.checks import Floats, Ints
from crawler_env.compiled.layout import Field, Layout, Writes
from crawler_env.compiled.programs import Source
from crawler_env.compiled.threads import Share
from crawler_env.engines.blocks import Blocks
from crawler_env.engines.kernels import measure_blocks
from crawler_env.engines.sources import layouts_of
from crawler_env.engines.table import aligned_zeros
from crawler_env.engines.workspace import Workspace
from crawler_env.model.features import Role, names_of
from crawler_env.physics import measure
from crawler_env.physics.instant import MASS
from crawler_env.physics.recipe import Recipe
from crawler_env.physics.terms.solid import SolidTerm

GROUND = "ground"
_ROWS = 11  # Of a `ContactReading`


class Contact(NamedTuple):
    """`first` is "body" or an object's name. `second` may also be an obstacle's, or "ground".

    `force` is on the first, at `point`, and `normal` points toward it. `depth` is how far the two
    overlap. `masses` are those that share the force, on either side.
    """

    first: str
    second: str
    point: Floats
    normal: Floats
    force: Floats
    depth: float
    masses: tuple[int, ...]


class _Side(NamedTuple):
    """One of the two features of a pair. An obstacle's has no `masses`."""

    owner: int
    name: str
    radius: float
    masses: list[int]


@cache
def _source(recipe: Recipe) -> Source:
    """A row for each mass on the ground, and then for each pair."""
    writes: Writes = {}
    for domain, found in measure.contact_readings(recipe).items():
        numbers = *found.point, *found.normal, *found.force, found.distance, found.depth
        writes |= Field("contacts", domain, domain, _ROWS).write(numbers)
    return Source(
        layouts_of(recipe).stage(writes, Layout("contacts", (x.detail[0] for x in writes)))
    )


def contacts_of(
    blocks: Blocks, space: Workspace, titles: Sequence[str] = ()
) -> list[list[Contact]]:
    """The contacts of each crawler, whose neighbour list must be up to date.

    `titles` names further obstacles.
    """
    model = blocks.model
    motion = blocks.motion
    kinds = len(blocks.layouts.pairs.counted)
    program = space.address(_source)
    lists = space.job.pairs
    most = model.mass_count + lists[:, :kinds].sum(axis=1).max()
    out = aligned_zeros(len(lists), _ROWS * most, motion.width, motion.dtype)
    measure_blocks(Share(0, 0, len(out)), space.job, program, out)
    copies = blocks.count // len(blocks.models)
    origins = motion.get("origin") if blocks.bits < 64 else np.zeros((blocks.count, 3))
    found = []
    for crawler, origin in enumerate(origins):
        block, lane = divmod(crawler, motion.width)
        rows = out[block, :, lane].reshape(-1, _ROWS).astype(float)
        rows[:, :3] += origin
        own_rows = blocks.rows[MASS][crawler // copies]
        names, obstacles = names_of(blocks.models[crawler // copies])
        own = [
            Contact(names[mass], GROUND, row[:3], row[3:6], row[6:9], float(row[-1]), (mass,))
            for mass, row in enumerate(rows[own_rows])
            if row[-1] > 0
        ]
        numbers = np.full(model.mass_count, -1)
        numbers[own_rows] = np.arange(len(own_rows))
        pairs = _between(
            blocks, lists[block], rows[model.mass_count :], numbers, names, [*obstacles, *titles]
        )
        found.append(own + _merged(pairs))
    return found


def _between(
    blocks: Blocks, words: Ints, rows: Floats, numbers: Ints, names: list[str], titles: list[str]
) -> Iterator[tuple[tuple[int, int], float, Contact]]:
    """Each pair that touches, with its two owners and its reach. The lower owner is the first.

    `numbers` has the crawler's own number for each of the block's masses.
    """
    term = blocks.recipe.find(SolidTerm)
    features = blocks.features
    if term is None or features is None:
        return
    kinds = np.repeat(range(len(term.kinds)), words[: len(term.kinds)])
    first_obstacle = features.pieces.max() + 1
    for pair in np.flatnonzero(rows[:, -1] > 0):
        sides = []
        start = len(term.kinds) + 3 * pair
        for sort, row in zip(term.kinds[kinds[pair]].sorts, words[start : start + 2], strict=True):
            group = features.groups[sort]
            owner = group.owner[row]
            masses = numbers[group.masses[row]] if group.role[row] == Role.OWN else numbers[:0]
            name = names[masses[0]] if len(masses) else titles[owner - first_obstacle]
            radius = group.radius[row] + blocks.skin * bool(len(masses))
            sides.append(_Side(owner, name, radius, masses.tolist()))
        point, normal, force = np.split(rows[pair, :9], 3)
        distance, depth = rows[pair, 9:]
        reach = sides[0].radius + sides[1].radius
        point = point - normal * (sides[0].radius * distance / reach if reach else 0.0)
        sign = 1 if sides[0].owner <= sides[1].owner else -1
        first, second = sides[::sign]
        shared = (*first.masses, *second.masses)
        contact = Contact(
            first.name, second.name, point, sign * normal, sign * force, depth, shared
        )
        yield (first.owner, second.owner), reach, contact


def _merged(pairs: Iterator[tuple[tuple[int, int], float, Contact]]) -> list[Contact]:
    """Merge the pairs of one contact. At a joint, a mass and its links each hold a part of it."""
    groups: dict[tuple[int, int], list[list[Contact]]] = {}
    for owners, reach, contact in pairs:
        near = groups.setdefault(owners, [])
        for parts in near:
            if (
                np.linalg.norm(parts[0].point - contact.point) <= reach
                and parts[0].normal @ contact.normal > 0.5
            ):
                parts.append(contact)
                break
        else:
            near.append([contact])
    found = []
    for parts in (each for near in groups.values() for each in near):
        deepest = max(parts, key=lambda each: each.depth)
        force = np.sum([each.force for each in parts], axis=0)
        depth = float(sum(each.depth for each in parts))
        masses = tuple(sorted({mass for each in parts for mass in each.masses}))
        found.append(deepest._replace(force=force, depth=depth, masses=masses))
    return found
