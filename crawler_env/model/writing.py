"""Models to commented model files.

The writer is our own, since tomlkit, the library that writes comments, took nine times as long.
"""

import json
import re
import textwrap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crawler_env import files
from crawler_env.migrations import FORMATS
from crawler_env.model.actuators import grouped_links
from crawler_env.model.forces import OwnForce
from crawler_env.model.keys import Key
from crawler_env.model.model import Model, link_lengths
from crawler_env.model.obstacles import obstacle_table
from crawler_env.model.pieces import outside_objects
from crawler_env.model.sections import KEYS, SECTIONS

_LONGEST_ROW = 80
_LEFT_OUT_IF_ZERO = ("masses.fixed", "links.cable", "links.slack_smoothing")


def save_model(model: Model, path: files.PathLike) -> None:
    """Write `model` as a commented TOML file, which `load_model` reads back exactly."""
    files.write_text(path, model_text(model))


def model_text(model: Model) -> str:
    """The model as a commented TOML file."""
    values = {key: value for key in KEYS.values() if (value := _written(model, key)) is not None}
    more = [line for each in model.forces for line in _force(each)] + _listed(model)
    lines = [f"format = {FORMATS['model']}"]
    table = ""
    for key, value in values.items():
        lines += ["", f"[{key.table}]"] if key.table != table else []
        lines += [f"# {line}" for line in key.comment.splitlines()]
        lines.append(f"{key.field} = {_literal(value)}")
        table = key.table
    return "\n".join([*lines, *more]) + "\n"


def document_text(document: dict[str, Any]) -> str:
    """A file's contents, as TOML with no comments. A world that has no body is no `Model`."""
    lines: dict[bool, list[str]] = {False: [], True: []}
    for name, value in document.items():
        if isinstance(value, dict | list):
            title = f"[[{name}]]" if isinstance(value, list) else f"[{name}]"
            for table in value if isinstance(value, list) else [value]:
                lines[True] += ["", title, *(f"{k} = {_literal(x)}" for k, x in table.items())]
        else:
            lines[False].append(f"{name} = {_literal(value)}")
    return "\n".join(lines[False] + lines[True]) + "\n"


def _written(model: Model, key: Key) -> Any:
    """None for a key that the model lacks, or that goes without saying."""
    holder = getattr(model, key.table) if key.table in SECTIONS else model
    value = getattr(holder, key.field, None)
    if key.key == "links.rest_length":
        usual: Any = link_lengths("masses.positions", model.positions, model.pairs)
    elif key.key == "links.actuated":
        own = outside_objects(model.objects, model.mass_count)[model.pairs].any(axis=1)
        usual = grouped_links(model.actuators, model.link_count) if model.actuators else own
    else:
        usual = 0 if key.key in _LEFT_OUT_IF_ZERO else None
    if value is None or (usual is not None and np.all(value == usual)):
        return None
    return _shortest(value) if key.per and key.table in ("masses", "links", "grip") else value


def _force(force: OwnForce) -> list[str]:
    def named(name: str) -> str:
        return name if name.isascii() else _literal(name)

    table = f"forces.{named(force.name)}"
    formula = _literal(force.formula)
    if "\n" in force.formula and "\\" not in force.formula:
        formula = '"""\n' + formula[1:-1].replace("\\n", "\n") + '"""'
    lines = ["", f"[{table}]", f"on = {_literal(force.on)}", f"formula = {formula}"]
    constants = force.constants.items()
    return lines + [f"constants.{named(name)} = {_literal(value)}" for name, value in constants]


def _listed(model: Model) -> list[str]:
    tables = [("obstacles", obstacle_table(each)) for each in model.obstacles]
    for name, masses in model.objects.items():
        terrain = {"terrain": True} if name in model.terrain_objects else {}
        tables.append(("objects", {"name": name, "masses": masses, **terrain}))
    lines = []
    for title, table in tables:
        lines += ["", f"[[{title}]]"]
        lines += [f"{key} = {_literal(value)}" for key, value in table.items()]
    return lines


def _shortest(values: NDArray[Any]) -> Any:
    return values[0].item() if len(set(values.tolist())) == 1 else values


def _escaped(character: re.Match[str]) -> str:
    code = ord(character[0])
    return f"\\u{code:04x}" if code < 2**16 else f"\\U{code:08x}"


def _literal(value: Any) -> str:
    """A value in TOML, which has JSON's numbers and lists.

    Text is escaped to ASCII, so that no guess at the file's encoding can change it.
    """
    plain = value.tolist() if isinstance(value, np.ndarray) else value
    text = re.sub(r"[^ -~]", _escaped, json.dumps(plain, ensure_ascii=False))
    if not isinstance(plain, list | tuple) or len(text) <= _LONGEST_ROW:
        return text
    entries = [json.dumps(entry) + "," for entry in plain]
    if max(map(len, entries)) <= _LONGEST_ROW:  # Short rows share lines, and stay whole.
        entries = [" ".join(entry.replace(" ", "_") for entry in entries)]
    lines = [
        line.replace("_", " ")
        for entry in entries
        for line in textwrap.wrap(entry, 92, break_long_words=False, break_on_hyphens=False)
    ]
    return "[\n" + "".join(f"    {line}\n" for line in lines) + "]"
