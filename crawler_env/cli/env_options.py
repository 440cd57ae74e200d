"""The environment's settings as flags, for `crawler train` and `crawler evolve`."""

import json
import re
from collections.abc import Mapping
from typing import Annotated, Any

import typer

from crawler_env.errors import InputError

_SPREADS = ("randomize", "sensor_noise", "sensor_bias", "action_delay", "observation_delay")


def setting(text: str, **more: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="The environment", **more)


World = Annotated[str | None, setting("A world's file: ours, or EvoGym's.")]
Start = Annotated[str | None, setting("The body's lower left corner, such as 1,1.")]
TaskName = Annotated[
    str | None, setting("forward, turn, goal, velocity, or your own as module:Class.")
]
Ground = Annotated[str | None, setting("Default: firm, but in v0.", metavar="own|firm|paper")]
MaxStrain = Annotated[float | None, setting("The widest change of a rest length.")]
ActionDuration = Annotated[float | None, setting("How long an action is held.")]
MaxEpisodeSteps = Annotated[int | None, setting("Actions in an episode.", min=1)]
Dt = Annotated[float | None, setting("The time step.")]
EnergyCost = Annotated[float | None, setting("The price of actuator power.")]
JerkCost = Annotated[float | None, setting("The price of a change of action.")]
ResetNoise = Annotated[float | None, setting("The largest starting velocity.")]
Randomize = Annotated[
    list[str] | None,
    setting("A spread such as 0.2, or repeat KEY=SPREAD or KEY=LOW:HIGH.", metavar="SPREAD"),
]
SensorNoise = Annotated[
    list[str] | None,
    setting("A standard deviation or LOW:HIGH, or repeat SENSOR=that.", metavar="STD"),
]
SensorBias = Annotated[
    list[str] | None, setting("The same, for an error that lasts an episode.", metavar="STD")
]
History = Annotated[int | None, setting("Readings in an observation.", min=1)]
ActionDelay = Annotated[str | None, setting("In actions: a number, or LOW:HIGH.")]
ObservationDelay = Annotated[str | None, setting("The same, for the readings.")]


def as_keywords(options: Mapping[str, Any], leaving_out: tuple[str, ...]) -> dict[str, Any]:
    """The options that were given to a command, as the library's keywords."""
    keywords = {}
    for name, value in options.items():
        if name in leaving_out or value is None or value == []:
            continue
        if name in _SPREADS:
            keywords[name] = _spreads(name, [value] if isinstance(value, str) else value)
        elif name == "sensors":
            keywords[name] = value.replace(",", " ").split()
        elif name in ("imu_masses", "start", "size"):
            keywords[name] = _numbers(name, value)
        elif name in ("body", "connections"):
            keywords[name] = rows_or_file(name, value)
        else:
            keywords[name] = value
    return keywords


def rows_or_file(name: str, text: str) -> Any:
    """Rows in brackets as lists, and any other text as it is: a file's name."""
    if not text.lstrip().startswith("["):
        return text
    try:
        return json.loads(text)
    except ValueError:
        raise InputError(
            f"`{name}` {text!r} cannot be read; give rows, as in [[3,3],[4,0]]"
        ) from None


def _numbers(name: str, text: str) -> list[float]:
    try:
        return [float(number) for number in re.split("[,x:]", text)]
    except ValueError:
        raise InputError(f"`{name}` is {text!r}; give numbers, as in 5,5") from None


def _spreads(name: str, texts: list[str]) -> Any:
    def spread(text: str) -> float | list[float]:
        ends = list(map(float, text.split(":")))
        return ends[0] if len(ends) == 1 else ends

    try:
        if not any("=" in text for text in texts):
            return spread(texts[-1])
        return {key.strip(): spread(value) for key, value in (text.split("=") for text in texts)}
    except ValueError:
        forms = "one spread such as 0.2, or KEY=SPREAD or KEY=LOW:HIGH for each constant"
        raise InputError(
            f"--{name.replace('_', '-')} {' '.join(texts)!r} cannot be read; give "
            + (forms if name == "randomize" else "numbers, as --help shows")
        ) from None
