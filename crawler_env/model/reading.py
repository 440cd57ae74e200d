"""Model files to models."""

import os
import re
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import UNSET, Struct, UnsetType

from crawler_env import checks, files
from crawler_env.errors import InputError
from crawler_env.migrations import migrated
from crawler_env.model.forces import OwnForce
from crawler_env.model.model import Model
from crawler_env.model.obstacles import Obstacle
from crawler_env.model.sections import KEYS, LISTS, SECTIONS

MAX_FILE_BYTES = 32 * 2**20

# tomllib's time and memory grow with the square of a dotted key's parts.
_ENDLESS_KEY = re.compile(
    r"""\.(?:[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.){100}"""
)

ModelLike = Model | files.PathLike | dict[str, Any]
Built = TypeVar("Built")


class _Force(Struct):
    on: str
    formula: str
    constants: dict[str, float | list[float]] | UnsetType = UNSET


def _schema(table: str, *more: tuple[str, Any, bool]) -> type[Struct]:
    """It holds types alone. Defaults and ranges belong to the classes that Python users call."""
    keys = LISTS.get(table) or [key for key in KEYS.values() if key.table == table]
    own = [(key.field, key.kind, key.required) for key in keys]
    fields: list[Any] = [
        (name, kind) if required else (name, kind | UnsetType, UNSET)
        for name, kind, required in (*own, *more)
    ]
    return msgspec.defstruct(table, fields, kw_only=True)


_TABLES = {name: _schema(name) for name in ("masses", "links", *SECTIONS, *LISTS)}
_FILE = _schema(
    "",
    ("format", float, True),
    *((name, list[each] if name in LISTS else each, False) for name, each in _TABLES.items()),  # type: ignore[valid-type]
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
    return source if isinstance(source, Model) else read(source, _model_of, "model")


def read(
    source: files.PathLike | dict[str, Any],
    build: Callable[[dict[str, Any]], Built],
    kind: str = "world",
) -> Built:
    """Call `build` with the `Model`'s arguments that the file gives. An error names the file.

    kind: "model" or "world", which differ in what an older file means by its ground.
    """
    if isinstance(source, dict):
        return build(_arguments(migrated(kind, source, f"the {kind}")))
    path = _path_of(source, kind)
    document = _document(files.read_text(path, MAX_FILE_BYTES), str(source), kind)
    with _errors_naming(source):
        return build({"name": path.stem} | _arguments(document))


def document_of(world: files.PathLike | dict[str, Any]) -> dict[str, Any]:
    """A world as plain data in the newest format, once its keys and types are checked."""
    read(world, dict)
    if isinstance(world, dict):
        return migrated("world", world, "the world")
    return _document(files.read_text(_path_of(world, "world"), MAX_FILE_BYTES), str(world), "world")


def _path_of(source: object, kind: str) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{kind} is {source!r}; use a Model, a bundled name or a file's path")
    bundled = source in bundled_models()
    path = bundled_file(f"{source}.toml") if bundled else files.expanded(source)
    if not os.path.exists(path):  # noqa: PTH110 - Path.exists raises on a name that is too long.
        raise InputError(
            f"{source}: no such file or bundled model; check the path, or name a bundled one: "
            f"{checks.suggestion(path.stem, bundled_models())}"
        )
    return path


def parse_model(text: str, source: str) -> Model:
    """The model in the text of a model file, which errors call `source`."""
    document = _document(text, source, "model")
    with _errors_naming(source):
        return _model_of(_arguments(document))


def _toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except ValueError:  # Text that was copied from a page may have no-break spaces.
        return tomllib.loads(text.replace("\xa0", " "))


def _document(text: str, source: str, kind: str) -> dict[str, Any]:
    """The contents of a TOML file, in the newest format."""
    if _ENDLESS_KEY.search(text):
        raise InputError(f"{source}: a key has over a hundred parts; a model's have at most four")
    try:
        document = _toml(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{source}: not valid TOML: {error}; `crawler models triangle` prints a valid file"
        ) from None
    return migrated(kind, document, source)


@contextmanager
def _errors_naming(source: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _model_of(arguments: dict[str, Any]) -> Model:
    if "positions" not in arguments:
        raise InputError(
            "masses is missing; add it (`crawler models triangle` prints a whole file), or use the "
            "file as a `world`"
        )
    return Model(**with_sections(arguments))


def _arguments(document: dict[str, Any]) -> dict[str, Any]:
    _refuse_unknown_keys(document, "", _FILE)
    tables = [(name, document.get(name), schema) for name, schema in _TABLES.items()]
    if isinstance(forces := document.get("forces"), dict):
        tables += [(f"forces.{name}", table, _Force) for name, table in forces.items()]
    for name, given, schema in tables:
        if name in LISTS and isinstance(given, dict):
            raise InputError(f"[{name}] has single brackets; begin each of them with [[{name}]]")
        for table in given if isinstance(given, list) else [given]:
            if isinstance(table, dict):
                _refuse_unknown_keys(table, name, schema)
    try:
        fields: dict[str, Any] = msgspec.to_builtins(msgspec.convert(document, _FILE))
    except msgspec.ValidationError as error:
        raise InputError(_in_plain_words(str(error))) from None
    del fields["format"]
    masses = fields.pop("masses", {})
    links = fields.pop("links", {})
    return {**fields, **masses, **links}


def with_sections(given: dict[str, Any]) -> dict[str, Any]:
    """With objects in place of a file's tables."""
    fields = dict(given)
    fields |= {name: part(**fields[name]) for name, part in SECTIONS.items() if name in fields}
    fields["forces"] = [OwnForce(name, **own) for name, own in fields.get("forces", {}).items()]
    fields["obstacles"] = [_obstacle(*each) for each in enumerate(fields.get("obstacles", ()))]
    objects = fields.get("objects", ())
    fields["objects"] = {each["name"]: each["masses"] for each in objects}
    fields["terrain_objects"] = [each["name"] for each in objects if each.get("terrain")]
    if len(fields["objects"]) < len(objects):
        raise InputError("two objects have one name; give each its own")
    return fields


def _obstacle(index: int, table: dict[str, Any]) -> Obstacle:
    try:
        return Obstacle(**table)
    except InputError as error:
        raise InputError(f"in obstacles[{index}], {error}") from None


def _refuse_unknown_keys(table: dict[str, Any], name: str, schema: type[Struct]) -> None:
    for key in table:
        if key in schema.__struct_fields__:
            continue
        tables = [other for other in _TABLES if other not in LISTS]
        homes = [f"under [{other}]" for other in tables if key in _TABLES[other].__struct_fields__]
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
