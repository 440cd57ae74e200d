"""The plain YAML structures of the NASA Tensegrity Robotics Toolkit: nodes, pairs and builders."""

import re
import reprlib
from typing import Any, NamedTuple

import msgspec
import numpy as np

from crawler_env import checks, files
from crawler_env.checks import Bools, Floats, Ints
from crawler_env.errors import InputError, missing_extra

_MAX_BYTES = 2**18
_MOST_ALIASES = 100
_ROD = "tgRodInfo"
_CABLES = (
    "tgBasicActuatorInfo", "tgKinematicActuatorInfo", "tgBasicContactCableInfo",
    "tgKinematicContactCableInfo",
)  # fmt: skip
_DEFAULTS = {"density": 1.0, "radius": 0.5, "stiffness": 1000.0, "pretension": 0.0}


class Structure(NamedTuple):
    """Rods and cables between nodes. The y axis is up."""

    points: Floats  # (nodes, 3)
    pairs: Ints  # (pairs, 2)
    cable: Bools  # (pairs,)
    mass_per_length: Floats  # (pairs,)
    stiffness: Floats  # (pairs,)
    pretension: Floats  # (pairs,)
    left_out: list[str]  # What the file has and the model does not, in words


class _Builder(msgspec.Struct):
    kind: str = msgspec.field(name="class")
    parameters: dict[str, str] = {}


class _Document(msgspec.Struct, forbid_unknown_fields=True):
    nodes: dict[str, tuple[str, str, str]]
    pair_groups: dict[str, list[tuple[str, str]]]
    builders: dict[str, _Builder] = {}


def read_ntrt(raw: bytes) -> Structure:
    document = _document(raw)
    builders = {"rod": _Builder(_ROD), "string": _Builder(_CABLES[0])} | document.builders
    names = {name: row for row, name in enumerate(document.nodes)}
    pairs = []
    rows = []
    for tags, group in document.pair_groups.items():
        # A builder takes the groups that have all of its tags, and the last that fits counts.
        fitting = [each for own, each in builders.items() if set(own.split()) <= set(tags.split())]
        if not fitting or fitting[-1].kind not in (_ROD, *_CABLES):
            raise InputError(
                f"the group {reprlib.repr(tags)} has no builder of rods or of cables; give it "
                f"one of the class {_ROD} or {_CABLES[0]}"
            )
        missing = [name for pair in group for name in pair if name not in names]
        if missing:
            raise InputError(f"a pair names the node {reprlib.repr(missing[0])}; add it to nodes")
        pairs += [[names[name] for name in pair] for pair in group]
        rows += [_constants(fitting[-1])] * len(group)
    if not pairs:
        raise InputError("it has no pairs; list rods and cables under pair_groups")
    points = np.array([[_number(name, x) for x in place] for name, place in document.nodes.items()])
    used, ends = np.unique(pairs, return_inverse=True)
    unread = {key[:40] for each in builders.values() for key in each.parameters} - set(_DEFAULTS)
    left_out = ["the sizes of masses and stiffnesses", *sorted(unread)[:20]]
    if len(used) < len(names):
        left_out.append(f"{len(names) - len(used)} nodes that are in no pair")
    cable, mass_per_length, stiffness, pretension = np.transpose(rows)
    return Structure(
        points[used],
        ends.reshape(-1, 2),
        cable > 0,
        mass_per_length,
        stiffness,
        pretension,
        left_out,
    )


def _number(key: str, text: str, sign: checks.Sign = "any") -> float:
    try:
        value: float | str = float(text.replace("−", "-"))
    except ValueError:
        value = text
    number = checks.number(reprlib.repr(key), value, sign)
    if abs(number) > 1e30:
        raise InputError(f"{reprlib.repr(key)} is {number:g}; use a size that a robot can have")
    return number


def _constants(builder: _Builder) -> tuple[bool, float, float, float]:
    """Return whether a builder makes cables, and its mass per length, stiffness and pretension."""
    density, radius, stiffness, pretension = (
        _number(key, builder.parameters.get(key, str(default)), "non-negative")
        for key, default in _DEFAULTS.items()
    )
    if builder.kind == _ROD:
        return False, density * np.pi * radius**2, 0.0, 0.0
    return True, 0.0, checks.number("a cable's stiffness", stiffness, "positive"), pretension


def _document(raw: bytes) -> _Document:
    try:
        import yaml
    except ImportError:
        raise missing_extra("reading YAML", "meshes") from None

    class Loader(yaml.BaseLoader):
        """A loader that makes only text, lists and dicts, whatever the tags, and merges nothing."""

        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            found = super().construct_mapping(node, deep)
            if len(found) < len(node.value):
                raise ValueError(f"a key is given twice, below line {node.start_mark.line + 1}")
            return found

    text = files.decoded(raw).replace("\xa0", " ").expandtabs(4)
    if len(raw) > _MAX_BYTES or len(re.findall(r"[\s\[{,]\*[\w-]", text)) > _MOST_ALIASES:
        raise InputError(
            f"it has over {_MAX_BYTES // 2**10} KiB or {_MOST_ALIASES} aliases; is it a structure?"
        )
    try:
        found = yaml.load(text, Loader)
    except yaml.YAMLError as error:
        raise ValueError(" ".join(str(error).replace('"<unicode string>", ', "").split())) from None
    if isinstance(found, dict) and {"substructures", "bond_groups"} & set(found):
        raise InputError(
            "it is assembled from substructures in other files; list its nodes and pair_groups "
            "in one file"
        )
    return msgspec.convert(found, _Document)
