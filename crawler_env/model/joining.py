"""Joining a body with objects or with a world. Each key's `joins` says what becomes of it."""

import dataclasses
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from crawler_env.checks import Bools, Ints
from crawler_env.errors import InputError
from crawler_env.model.cells import outer_links
from crawler_env.model.forces import OwnForce
from crawler_env.model.formulas import only_where
from crawler_env.model.ground import Ground
from crawler_env.model.keys import Fill, Key, Rows, Whose
from crawler_env.model.model import Model, are_same
from crawler_env.model.obstacles import Obstacle
from crawler_env.model.pieces import checked_objects, outside_objects
from crawler_env.model.reading import with_sections
from crawler_env.model.sections import KEYS, SECTIONS

_MASK = "acts_here"  # The constant that confines a force to some of the masses or links
_CONDITION = f"{_MASK} > 0"
# For each table, the attribute that holds each of its keys
_FIELDS = {
    table: {name: key.field for name, key in KEYS.items() if key.table == table}
    for table in dict.fromkeys(key.table for key in KEYS.values())
}


@dataclass(frozen=True, eq=False)
class Addition:
    """What joins a body: a world, or a model that becomes an object.

    values: those that it states, by model-file key.
    model: all of its masses and links, if it has any. Only those of its `objects` join the body.
    """

    values: Mapping[str, Any]
    is_world: bool
    model: Model | None = None
    objects: Mapping[str, Ints] = field(default_factory=dict)
    terrain_objects: tuple[str, ...] = ()
    obstacles: tuple[Obstacle, ...] = ()
    forces: tuple[OwnForce, ...] = ()

    @classmethod
    def object(cls, name: str, model: Model) -> Self:
        """A model as the object `name`. Objects that it has itself keep their names."""
        if name in model.objects:
            raise InputError(f"the part has an object named {name!r} already; choose another name")
        own = np.flatnonzero(outside_objects(model.objects, model.mass_count))
        whole = cls.surroundings(model)
        return dataclasses.replace(whole, is_world=False, objects={name: own} | model.objects)

    @classmethod
    def surroundings(cls, model: Model) -> Self:
        """A model as a world for another body."""
        lists = model.objects, model.terrain_objects, model.obstacles, model.forces
        return cls(values_of(model), True, model, *lists)

    @classmethod
    def world(cls, given: Mapping[str, Any]) -> Self:
        """A world from the `Model`'s arguments that its file gives, with tables as plain data."""
        arguments = with_sections(dict(given))
        objects = arguments.pop("objects")
        terrain_objects = tuple(arguments.pop("terrain_objects"))
        # Its objects may be all that it has, and a model needs a body.
        model = Model(**arguments) if "positions" in given else None
        values = {}
        for key in KEYS.values():
            if key.table == "ground":  # What it leaves out of its ground is the body's.
                if key.field in given.get("ground", ()):
                    values[key.key] = given["ground"][key.field]
            elif key.table in SECTIONS:
                if key.table in given:
                    holder = getattr(model, key.table) if model else arguments[key.table]
                    values[key.key] = getattr(holder, key.field)
            elif model and key.table:
                values[key.key] = getattr(model, key.field)
            elif key.field in given:
                values[key.key] = given[key.field]
        objects = checked_objects(objects, model.mass_count if model else 0)
        lists = tuple(arguments["obstacles"]), tuple(arguments["forces"])
        return cls(values, True, model, objects, terrain_objects, *lists)

    def without(self, keys: Container[str]) -> Self:
        """The same, but it says nothing of these keys."""
        kept = {key: value for key, value in self.values.items() if key not in keys}
        return dataclasses.replace(self, values=kept)

    @property
    def left_out(self) -> int:
        """The count of its masses that are in no object."""
        return self.model.mass_count - sum(map(len, self.objects.values())) if self.model else 0


def values_of(model: Model) -> dict[str, Any]:
    """A model's values by model-file key, for the tables that it has.

    Its ground is the given one, since what was fitted to its masses would not suit others.
    """
    values: dict[str, Any] = {}
    for table, fields in _FIELDS.items():
        holder = getattr(model, table) if table in SECTIONS else model
        if holder is not None and table != "ground":
            values |= {name: getattr(holder, own) for name, own in fields.items()}
    return values | {f"ground.{name}": x for name, x in model.given_ground.stated().items()}


def joined(body: Model, addition: Addition) -> Model:
    """The body with all that the addition brings, each where it is. The body's rows come first."""
    return _Join(body, addition).model()


class _Join:
    """One body and one addition, with the rows that the addition brings."""

    def __init__(self, body: Model, addition: Addition) -> None:
        self._body = body
        self._addition = addition
        self._own = values_of(body)
        self._other = dict(addition.values)
        self._counts = {"mass": body.mass_count, "link": body.link_count}
        self._added = {"mass": np.zeros(0, np.int64), "link": np.zeros(0, np.int64)}
        if addition.model and addition.objects:
            is_added = ~outside_objects(addition.objects, addition.model.mass_count)
            self._added["mass"] = np.flatnonzero(is_added)
            self._added["link"] = np.flatnonzero(is_added[addition.model.pairs].all(axis=1))
            # Each of the addition's masses in the joined model, or -1 if it is left out
            self._numbers = np.where(is_added, body.mass_count + is_added.cumsum() - 1, -1)
            self._check_objects(addition.model)

    def model(self) -> Model:
        body = self._body
        addition = self._addition
        changes = self._arguments(self._changed_values())
        if addition.obstacles:
            changes["obstacles"] = body.obstacles + addition.obstacles
        if addition.objects:
            added = {name: self._numbers[masses] for name, masses in addition.objects.items()}
            changes["objects"] = body.objects | added
            changes["terrain_objects"] = body.terrain_objects + addition.terrain_objects
            changes["voxels"] = body.voxels  # The body's masses keep their numbers.
        if body.forces or addition.forces:
            changes["forces"] = self._forces()
        return body.replace(**changes) if changes else body

    def _check_objects(self, model: Model) -> None:
        for name, masses in self._addition.objects.items():
            if name in self._body.objects:
                raise InputError(
                    f"the model has an object named {name!r} already; choose another name"
                )
            if self._body.planar and model.positions[masses, 1].any():
                raise InputError(f"the model is planar, but {name!r} leaves y = 0; flatten it")
        for key in KEYS.values():
            if isinstance(key.joins, Rows) and key.joins.names_masses:
                self._check_named_masses(key, key.joins)

    def _check_named_masses(self, key: Key, rule: Rows) -> None:
        """An object's rows may name a mass that is left out only if their table has no effect."""
        named = self._other.get(key.key)
        if named is None or (self._numbers[named[self._added[rule.per]]] >= 0).all():
            return
        table = [KEYS[name] for name in _FIELDS[key.table]]
        for each in table:
            if each is not key and isinstance(each.joins, Rows):
                rows = self._other[each.key][self._added[each.joins.per]]
                if (rows != each.joins.absent).any():
                    raise InputError(
                        f"an object's {key.key} names a mass that is in no object, and so is left "
                        "out; name masses of the object"
                    )
        for each in table:
            del self._other[each.key]

    def _changed_values(self) -> dict[str, Any]:
        """By model-file key: the values in which the joined model differs from the body."""
        changed = {}
        for name, key in KEYS.items():
            if name not in self._own and name not in self._other:
                continue
            own = self._own.get(name)
            value = self._value(key, own)
            if not are_same(value, own):
                changed[name] = value
        return changed

    def _value(self, key: Key, own: Any) -> Any:
        """The joined model's value of a key that either part has."""
        is_stated = key.key in self._other
        other = self._other.get(key.key)
        match key.joins:
            case Rows(absent=Fill()):
                return self._surrounding_rows(key, key.joins, own, other)
            case Rows():
                return self._stacked_rows(key.joins, own, other)
            case Whose.BODY:
                return own
            case Whose.WORLD | Whose.SUPPORT if self._addition.is_world:
                return other if is_stated else own
            case Whose.SUPPORT:
                return other if own is None and key.table != "ground" else own
            case Whose.WORLD:
                if is_stated:
                    self._require_same(key, own, other)
                return own
            case Whose.CABLES:
                if not (is_stated and self._other["links.cable"][self._added["link"]].any()):
                    return own
                if self._body.cable.any():
                    self._require_same(key, own, other)
                return other
        raise TypeError(f"the key {key.key} does not declare how it `joins`")

    def _require_same(self, key: Key, own: Any, other: Any) -> None:
        part = "the world" if self._addition.is_world else "the part"
        if key.key not in self._own:
            raise InputError(
                f"{part} has [{key.table}], which would surround the model too; give it to the "
                "model, or remove it from the part"
            )
        if not are_same(own, other):
            first, second = (np.asarray(each).tolist() for each in (own, other))
            raise InputError(
                f"{key.key} is {first!r} in the model and {second!r} in {part}, and the joined "
                "model has only one; make them agree"
            )

    def _stacked_rows(self, rule: Rows, own: Any, other: Any) -> Any:
        added = self._added[rule.per]
        if rule.body_only:
            other = None
        if not self._addition.objects or (own is None and other is None):
            return own
        if other is not None:
            other = self._numbers[other[added]] if rule.names_masses else other[added]
        sample = other if own is None else own
        absent = sample[:1] if rule.names_masses else rule.absent  # Any valid row would do.

        def or_absent(rows: Any, count: int) -> Any:
            return np.broadcast_to(absent, (count, *sample.shape[1:])) if rows is None else rows

        own = or_absent(own, self._counts[rule.per])
        return np.concatenate([own, or_absent(other, len(added))])

    def _surrounding_rows(self, key: Key, rule: Rows, own: Any, other: Any) -> Any:
        addition = self._addition
        added = self._added[rule.per]
        if own is None and not addition.is_world:
            self._require_same(key, own, other)
        if other is not None and self._is_for_everything([other]):
            return other
        if addition.model is None or (other is None and not (np.ndim(own) and len(added))):
            return own
        if own is None:
            own = _filled(rule, other, addition.model, addition.objects, self._body)
        if other is None:
            other = _filled(rule, own, self._body, self._body.objects, addition.model)
        return self._stacked_constants(rule.per, own, other)

    def _is_for_everything(self, values: Iterable[Any]) -> bool:
        """Whether these values are a world's for the joined model, and not for its own rows."""
        has_lists = any(np.ndim(each) for each in values)
        return self._addition.is_world and (self._addition.model is None or not has_lists)

    def _stacked_constants(self, per: str, own: Any, other: Any) -> Any:
        """Each is one number or a list. Equal numbers stay one number."""
        added = self._added[per]
        if not len(added) or (not np.ndim(own) and not np.ndim(other) and own == other):
            return own
        other = other[added] if np.ndim(other) else np.full(len(added), other)
        return np.append(np.broadcast_to(own, self._counts[per]), other)

    def _forces(self) -> list[OwnForce]:
        own = {force.name: force for force in self._body.forces}
        other = {force.name: force for force in self._addition.forces}
        found = (self._force(own.get(name), other.get(name)) for name in own | other)
        return [force for force in found if force]

    def _force(self, own: OwnForce | None, other: OwnForce | None) -> OwnForce | None:
        """The body's or a world's force acts on everything, unless it lists values for its rows."""
        if own and other and not _have_one_law(own, other):
            raise InputError(
                f"two different forces are named {own.name!r}; give one of them another name"
            )
        if other and self._is_for_everything(other.constants.values()):
            return other
        force = own or other
        assert force
        if not len(self._added[force.on]):
            return own
        if other is None and not any(np.ndim(each) for each in force.constants.values()):
            return own
        if own is None or other is None or own.formula != other.formula:
            own = _confined(own) if own else _switched_off(force)
            other = _confined(other) if other else _switched_off(force)
        constants = {
            name: self._stacked_constants(force.on, value, other.constants[name])
            for name, value in own.constants.items()
        }
        return dataclasses.replace(own, constants=constants)

    def _arguments(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of `Model.replace` that set these values."""
        arguments: dict[str, Any] = {}
        tables: dict[str, dict[str, Any]] = {}
        for name, value in values.items():
            key = KEYS[name]
            holder = tables.setdefault(key.table, {}) if key.table in SECTIONS else arguments
            holder[key.field] = value
        for table, fields in tables.items():
            if table == "ground":
                arguments[table] = Ground(**self._body.given_ground.stated() | fields)
            elif (section := getattr(self._body, table)) is not None:
                arguments[table] = dataclasses.replace(section, **fields)
            else:
                arguments[table] = SECTIONS[table](**fields)
        return arguments


def _filled(
    rule: Rows, values: NDArray[Any], source: Model, objects: Mapping[str, Ints], target: Model
) -> Any:
    """The `target`'s value of a key, from the `source`'s list: from its body's, if it has one."""
    of_body: Bools = outside_objects(objects, source.mass_count)
    if rule.per == "link":
        of_body = np.asarray(of_body[source.pairs].all(axis=1))
    if of_body.any():
        values = values[of_body]
    if rule.absent is Fill.TYPICAL:
        return float(np.median(values))
    return outer_links(target) * (np.median(values[values != 0]) if values.any() else 0.0)


def _confined(force: OwnForce) -> OwnForce:
    """The same force, with a constant that can switch it off for some rows."""
    if _MASK in force.constants:
        return force
    formula = only_where(_CONDITION, force.formula)
    return dataclasses.replace(force, formula=formula, constants=force.constants | {_MASK: 1.0})


def _switched_off(force: OwnForce) -> OwnForce:
    """The force for rows on which it does not act. Typical constants keep its formula finite."""
    typical: dict[str, Any] = {name: np.median(x) for name, x in force.constants.items()}
    return dataclasses.replace(_confined(force), constants=typical | {_MASK: 0.0})


def _have_one_law(first: OwnForce, second: OwnForce) -> bool:
    laws = [(x.on, x.formula, set(x.constants)) for x in map(_confined, (first, second))]
    return laws[0] == laws[1]
