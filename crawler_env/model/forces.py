"""Users' own forces. A function is traced once, and from then on the force is data."""

import functools
import keyword
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.compiled.tracing import Real, Traced
from crawler_env.compiled.vectors import Vector
from crawler_env.errors import InputError
from crawler_env.model.formulas import evaluate, formula_of, symbol
from crawler_env.model.keys import Key


class LinkInputs(NamedTuple):
    """`stretch` is the length less the `rest` length, and `rate` is how fast the length grows."""

    stretch: Real
    rate: Real
    length: Real
    rest: Real
    time: Real


class MassInputs(NamedTuple):
    position: tuple[Real, ...]
    velocity: tuple[Real, ...]
    mass: Real
    time: Real


_PLACE, _SPEED = (
    Vector(*(symbol(f"mass.{name}[{i}]") for i in range(3))) for name in MassInputs._fields[:2]
)
_SYMBOLS: dict[str, LinkInputs | MassInputs] = {
    "link": LinkInputs(*(symbol(f"link.{name}") for name in LinkInputs._fields)),
    "mass": MassInputs(_PLACE, _SPEED, symbol("mass.mass"), symbol("mass.time")),
}


def _flat(inputs: tuple[Any, ...]) -> list[Real]:
    return [part for each in inputs for part in (each if isinstance(each, tuple) else [each])]


def applied(formula: str, inputs: LinkInputs | MassInputs, constants: Mapping[str, Real]) -> Any:
    """A link's tension, or the three components of the force on a mass."""
    symbols = _SYMBOLS["link" if isinstance(inputs, LinkInputs) else "mass"]
    names = (each.detail for each in _flat(symbols))
    return evaluate(formula, dict(zip(names, _flat(inputs), strict=True)) | dict(constants))


@dataclass(frozen=True, init=False, eq=False)
class OwnForce:
    """A `formula` for the tension of each link, or for the force on each mass: it acts `on` that.

    Each of its `constants` is one number, or one for each link or mass.
    """

    name: str
    on: str
    formula: str
    constants: dict[str, Floats | float]

    def __init__(
        self, name: str, on: str, formula: str, constants: Mapping[str, ArrayLike] | None = None
    ) -> None:
        table = f"forces.{name}"
        constants = constants or {}
        for word in (name, *constants):
            if not (word.isidentifier() and word[0] != "_") or keyword.iskeyword(word):
                raise InputError(
                    f"{word!r} cannot name a force or its constant; use letters, digits and _, "
                    "with a letter first, as in `def air(mass, rate)`"
                )
        vars(self).update(
            name=name,
            on=checks.choice(f"{table}.on", on, _SYMBOLS),
            formula=formula,
            constants={k: checks.number_or_list(f"{table}.{k}", v) for k, v in constants.items()},
        )
        try:
            found = applied(formula, _SYMBOLS[on], {each: symbol(each) for each in constants})
        except InputError as error:
            raise InputError(f"{table}.formula: {error}") from None
        _results(name, on, found)

    def keys(self) -> list[Key]:
        return [Key(f"forces.{self.name}.{each}", "any", per=self.on) for each in self.constants]


def _results(name: str, on: str, found: Any) -> list[Real]:
    several = isinstance(found, tuple | list) or (isinstance(found, np.ndarray) and found.ndim > 0)
    results = list(found) if several else [found]
    if len(results) != (3 if on == "mass" else 1) or not all(
        isinstance(each, Traced) or (np.ndim(each) == 0 and np.asarray(each).dtype.kind in "fiu")
        for each in results
    ):
        wanted = "three numbers, (x, y, z)" if on == "mass" else "one number, the tension"
        got = f"{len(results)} values" if several else "None" if found is None else "one value"
        raise InputError(f"the force {name!r} returns {got}; return {wanted}")
    return results


_Law = Callable[..., Any]


def _decorator(
    on: str, defaults: dict[str, ArrayLike]
) -> Callable[[_Law], Callable[..., OwnForce]]:
    def decorate(law: _Law) -> Callable[..., OwnForce]:
        name = getattr(law, "__name__", repr(law))

        @functools.wraps(law, assigned=("__module__", "__name__", "__qualname__", "__doc__"))
        def make(*unnamed: object, **constants: ArrayLike) -> OwnForce:
            if unnamed:
                example = ", ".join(f"{each}={value!r}" for each, value in defaults.items())
                raise InputError(f"give the constants of {name!r} by name, as in {name}({example})")
            for each in constants:
                checks.choice(f"{name}: the constant", each, defaults)
            try:
                found = law(_SYMBOLS[on], **{each: symbol(each) for each in defaults})
            except (InputError, TypeError, AttributeError, ValueError) as error:
                cause = error.__cause__ if isinstance(error.__cause__, InputError) else error
                inputs = ", ".join(_SYMBOLS[on]._fields)
                hint = f"; it gets a {on} with {inputs}, and the decorator's constants by name"
                raise InputError(
                    f"in the force {name!r}: {cause}{hint * (not isinstance(cause, InputError))}"
                ) from error
            return OwnForce(name, on, formula_of(_results(name, on, found)), defaults | constants)

        return make

    return decorate


def link_force(law: _Law | None = None, /, **constants: ArrayLike) -> Any:
    """Decorates `law(link, **constants)`, which returns a tension that adds to each link's own.

    `link` has `stretch`, `rate`, `length`, `rest` and `time`. The keywords here are the constants,
    with their defaults. Call the result, with any other values, for `Model.with_forces`.
    """
    decorate = _decorator("link", constants)
    return decorate if law is None else decorate(law)


def mass_force(law: _Law | None = None, /, **constants: ArrayLike) -> Any:
    """As `link_force`, for `law(mass, **constants)`, which returns the force (x, y, z) on a mass.

    `mass` has `position`, `velocity`, `mass` and `time`.
    """
    decorate = _decorator("mass", constants)
    return decorate if law is None else decorate(law)
