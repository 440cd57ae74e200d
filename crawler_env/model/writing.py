"""Models to commented model files."""

import json
import textwrap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crawler_env import files
from crawler_env.model.actuators import grouped_links
from crawler_env.model.grip import FACTORS
from crawler_env.model.model import Model, link_lengths

_LONGEST_ROW = 80
_COMMENTS = {
    "planar": "If true, motion stays in the xz plane.",
    "masses.positions": "[x, y, z] of each mass, numbered from 0. z is up from the ground.",
    "masses.mass": "One number, or one for each mass.",
    "links.pairs": "The two masses that each link joins.",
    "links.stiffness": "Tension = stiffness * (length - rest length) + damping * d(length)/dt.\n"
    "Each is one number, or one for each link.",
    "links.rest_length": "Optional: by default, the distance between the positions.",
    "links.actuated": "A link that is not actuated ignores actions and the gait.",
    "links.cable": "A cable pulls and never pushes.",
    "links.slack_smoothing": "Rounds a cable's corner within this much stretch.",
    "actuators.links": "The links that each entry of an action drives, numbered from 0.\n"
    "Any other actuated link gets an entry of its own, after these.",
    "actuators.weights": "A link's strain is the weighted sum of its actuators' strains.",
    "grip.axes": "[tail, head] for each mass: forward is from the one mass to the other.",
    "grip.forward": "Factors on the slip force. Each is one number, or one for each mass.",
    "ground.stiffness": "At depth d, the ground pushes up with stiffness * d.",
    "ground.slip_damping": "Viscous slip resists with slip_damping * d * velocity.",
    "ground.bounce_damping": "Vertical motion is resisted with bounce_damping * d * velocity.",
    "ground.bounce_law": '"linear", or "quadratic" for d^2/2 in place of d.',
    "ground.slip_law": '"viscous", or "coulomb" for friction * load above slip_speed.',
    "ground.smoothing": "Rounds the law's corner within this distance of the surface.",
    "ground.pulls": "If false, the normal force stops at 0, and bounds Coulomb friction.",
    "gait.amplitude": "Link k's rest length gains\n"
    "epsilon * amplitude[k] * cos(2 pi t / period + phase[k]), with phase in radians.",
    "terrain.slope": "Rise per unit of x and of y.",
    "terrain.bump_height": "Adds height * sin(2 pi x / wavelength) * cos(2 pi y / wavelength).",
    "terrain.heights": "heights[i][j] stands at (i * spacing, j * spacing). The map repeats.",
    "noise.strength": "Standard deviation of a random force on each mass, renewed each interval.",
}


def save_model(model: Model, path: files.PathLike) -> None:
    """Write `model` as a commented TOML file, which `load_model` reads back exactly."""
    files.write_text(path, model_text(model))


def model_text(model: Model) -> str:
    distances = link_lengths("masses.positions", model.positions, model.pairs)
    natural = np.array_equal(distances, model.rest_length)
    tables: dict[str, dict[str, Any]] = {
        "": {
            "format": _oldest_format(model),
            "name": model.name,
            "planar": model.planar,
            "gravity": model.gravity,
        },
        "masses": {"positions": model.positions, "mass": _shortest(model.mass)},
        "links": {
            "pairs": model.pairs,
            "stiffness": _shortest(model.stiffness),
            "damping": _shortest(model.damping),
            "rest_length": None if natural else _shortest(model.rest_length),
            "actuated": None if _implied_actuation(model) else _shortest(model.actuated),
            "cable": _shortest(model.cable) if model.cable.any() else None,
            "slack_smoothing": model.slack_smoothing or None,
        },
    }
    for name in ("actuators", "ground", "grip", "gait", "terrain", "noise"):
        if (part := getattr(model, name)) is not None:
            tables[name] = vars(part)
    tables["ground"] = tables["ground"] | {"pulls": None if model.ground.pulls else False}
    if model.grip is not None:
        tables["grip"] = tables["grip"] | {key: _shortest(tables["grip"][key]) for key in FACTORS}
    lines = []
    for table, entries in tables.items():
        lines += ["", f"[{table}]"] if table else []
        for key, value in entries.items():
            if value is not None:
                comment = _COMMENTS.get(f"{table}.{key}".lstrip("."), "")
                lines += [f"# {line}" for line in comment.splitlines()]
                lines.append(f"{key} = {_literal(value)}")
    return "\n".join(lines) + "\n"


def _oldest_format(model: Model) -> int:
    """The oldest that can hold the model, so that older versions read it if they can."""
    plain_links = model.actuated.all() and not (model.cable.any() or model.slack_smoothing)
    return 1 if plain_links and model.ground.pulls and not (model.actuators or model.grip) else 2


def _implied_actuation(model: Model) -> bool:
    if model.actuators is None:
        return bool(model.actuated.all())
    return np.array_equal(model.actuated, grouped_links(model.actuators, model.link_count))


def _shortest(values: NDArray[Any]) -> Any:
    return values[0].item() if len(set(values.tolist())) == 1 else values


def _literal(value: Any) -> str:
    """JSON's numbers, lists and strings are TOML's too, but for the DEL character."""
    plain = value.tolist() if isinstance(value, np.ndarray) else value
    text = json.dumps(plain, ensure_ascii=False).replace("\x7f", "\\u007f")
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
