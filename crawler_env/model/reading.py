"""Model files to models."""

import os
import re
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

import msgspec
from msgspec import UNSET, Struct, UnsetType

from crawler_env import checks, files
from crawler_env.errors import InputError
from crawler_env.model.forces import OwnForce
from crawler_env.model.model import Model
from crawler_env.model.sections import KEYS, SECTIONS

FORMAT = 3
MAX_FILE_BYTES = 32 * 2**20

# tomllib's time and memory grow with the square of a dotted key's parts.
_ENDLESS_KEY = re.compile(
    r"""\.(?:[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.){100}"""
)

ModelLike = Model | files.PathLike | dict[str, Any]


class _Force(Struct):
    on: str
    formula: str
    constants: dict[str, float | list[float]] | UnsetType = UNSET


def _schema(table: str, *more: tuple[str, Any, bool]) -> type[Struct]:
    """It holds types alone. Defaults and ranges belong to the classes that Python users call."""
    own = [(key.field, key.kind, key.required) for key in KEYS.values() if key.table == table]
    fields: list[Any] = [
        (name, kind) if required else (name, kind | UnsetType, UNSET)
        for name, kind, required in (*own, *more)
    ]
    return msgspec.defstruct(table, fields, kw_only=True)


_TABLES = {name: _schema(name) for name in ("masses", "links", *SECTIONS)}
_FILE = _schema(
    "",
    ("format", float, True),
    *((name, schema, name == "masses") for name, schema in _TABLES.items()),
    ("forces", dict[str, _Force], False),
)
_TYPE_WORDS = {"float": "a number", "int": "a whole number", "str": "text", "array": "a list",
               "bool": "true or false", "object": "a table"}  # fmt: skip


def bundled_file(name: str) -> Path:
    return Path(str(resources.files("crawler_models") / name))


def bundled_models() -> list[str]:
    """The names that `load_model` knows."""
    return sorted(path.stem for path in bundled_file("").glob("*.toml"))


def load_model(source: ModelLike) -> Model:
    """The model with this bundled name, or in this TOML file. A `Model` is returned as it is.

    A dict has a file's contents, as `crawler models --json` prints them.
    """
    if isinstance(source, Model):
        return source
    if isinstance(source, dict):
        files.check_format("the model", source.get("format"), FORMAT)
        return _build(source, "crawler")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"model is {source!r}; use a Model, a bundled name or a file's path")
    bundled = source in bundled_models()
    path = bundled_file(f"{source}.toml") if bundled else files.expanded(source)
    if not os.path.exists(path):  # noqa: PTH110 - Path.exists raises on a name that is too long.
        raise InputError(
            f"{source}: no such file or bundled model; check the path, or name a bundled one: "
            f"{checks.suggestion(path.stem, bundled_models())}"
        )
    return parse_model(files.read_text(path, MAX_FILE_BYTES), str(source), path.stem)


def parse_model(text: str, source: str, default_name: str = "crawler") -> Model:
    if _ENDLESS_KEY.search(text):
        raise InputError(f"{source}: a key has over a hundred parts; a model's have at most four")
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{source}: not valid TOML: {error}; `crawler models triangle` prints a valid file"
        ) from None
    if "format" in document:
        files.check_format(source, document["format"], FORMAT)
    try:
        return _build(document, default_name)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _build(document: dict[str, Any], default_name: str) -> Model:
    _refuse_unknown_keys(document, "", _FILE)
    for name, schema in _TABLES.items():
        if isinstance(document.get(name), dict):
            _refuse_unknown_keys(document[name], name, schema)
    forces = document.get("forces")
    for name, table in forces.items() if isinstance(forces, dict) else ():
        if isinstance(table, dict):
            _refuse_unknown_keys(table, f"forces.{name}", _Force)
    try:
        fields = msgspec.to_builtins(msgspec.convert(document, _FILE))
    except msgspec.ValidationError as error:
        raise InputError(_in_plain_words(str(error))) from None
    del fields["format"]
    fields |= fields.pop("masses") | fields.pop("links", {})
    fields |= {name: part(**fields[name]) for name, part in SECTIONS.items() if name in fields}
    fields["forces"] = [OwnForce(name, **own) for name, own in fields.get("forces", {}).items()]
    return Model(**{"name": default_name} | fields)


def _refuse_unknown_keys(table: dict[str, Any], name: str, schema: type[Struct]) -> None:
    for key in table:
        if key in schema.__struct_fields__:
            continue
        homes = [f"under [{other}]" for other in _TABLES if key in _TABLES[other].__struct_fields__]
        if key in _FILE.__struct_fields__:
            homes.append("above the first table")
        cure = (
            f"move it {' or '.join(homes)}"
            if homes
            else checks.suggestion(key, schema.__struct_fields__)
        )
        place = f"{name}.{key}" if name else key
        raise InputError(f"the key {place!r} is unknown; {cure}")


def _in_plain_words(message: str) -> str:
    problem, _, path = message.partition(" - at ")
    key = path.strip("`$.")
    if missing := re.search(r"missing required field `(\w+)`", problem):
        place = f"{key}.{missing[1]}".lstrip(".")
        return f"{place} is missing; add it (`crawler models triangle` prints a whole file)"
    if length := re.match(r"Expected `array` of length (\d+)", problem):
        return f"{key} has the wrong length; give {length[1]} numbers"
    if types := re.match(r"Expected `(.+)`, got `(.+)`", problem):
        wanted = " or ".join(_TYPE_WORDS.get(word, word) for word in types[1].split(" | "))
        found = "a number" if types[2] == "int" else _TYPE_WORDS.get(types[2], types[2])
        return f"{key} is {found}; use {wanted}"
    return f"{key}: {problem}"
