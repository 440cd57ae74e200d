"""The fit of a model's constants to recordings, and how far it can be trusted."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from crawler_env import checks, files
from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.fitting.recordings import Recording, read_recording
from crawler_env.fitting.squares import Solution, Squares
from crawler_env.fitting.unknowns import Unknowns, checked_keys
from crawler_env.fitting.windows import Frames, Windows, first_guess, frames_of
from crawler_env.model.model import Model
from crawler_env.model.pieces import pieces_of
from crawler_env.model.reading import ModelLike, load_model
from crawler_env.physics.stability import choose_dt

_DEVIATIONS = 1.96  # For 95%
_LEAST_WINDOW, _GROWTH = 12, 3
_WORSE = 1.15  # Longer windows are given up once they raise the variance by this factor.
_VAGUE, _ALIKE = 0.5, 0.9  # A standard error of a logarithm, and a correlation


class Estimate(NamedTuple):
    """A constant, with its 95% interval. For a list that is varied whole, these are its mean."""

    value: float
    low: float
    high: float


class Curve(NamedTuple):
    """A recording: `data` and `fitted` are (frames, masses, 3), and held out from `split` on."""

    name: str
    times: Floats
    data: Floats
    fitted: Floats
    split: int


@dataclass(frozen=True)
class Fit:
    """`error` is the standard deviation of a marker's coordinate from the fit.

    held_out_error, unfitted_error: that over the part that was held out, with only the starts
        fitted there, for the new constants and for the old. NaN if nothing was held out.
    untouched: constants that do not act on these recordings. They keep their values.
    confounded: groups of constants that the recordings cannot tell apart.
    window: the length of the windows, in time.
    """

    model: Model
    estimates: dict[str, Estimate]
    error: float
    held_out_error: float
    unfitted_error: float
    untouched: list[str]
    confounded: list[list[str]]
    window: float
    curves: list[Curve] = field(repr=False)


def fit(
    model: ModelLike,
    recordings: Recording | files.PathLike | Sequence[Recording | files.PathLike],
    vary: str | Sequence[str],
    *,
    window: float | None = None,
    hold_out: float = 0.2,
    on_step: Callable[[], object] = lambda: None,
) -> Fit:
    """Fit the constants with the keys in `vary`, and the motion's start, by least squares.

    A key with no index varies all of a list's entries by one factor.
    window: how long the model runs from each fitted start. By default, as long as it keeps up.
    hold_out: the share at the end of each recording that only scores the result.
    """
    given = load_model(model)
    if given.has_slow_motors:  # Each window would start with them at their nominal lengths.
        raise InputError(
            f"a fit cannot yet follow slow motors, and the model {given.name!r} has "
            "links.max_speed or links.lag; remove those, and log the rest lengths that the motors "
            "reached as the recording's commands"
        )
    body, keys = given.replace(noise=None), checked_keys(vary)
    if not 0 <= checks.number("`hold_out`", hold_out) <= 0.5:
        raise InputError(f"`hold_out` is {hold_out}; use a share from 0 to 0.5")
    listed = [recordings] if isinstance(recordings, Recording | str | os.PathLike) else recordings
    checks.whole("the count of recordings", len(listed), 1)
    whole = [
        frames_of(x if isinstance(x, Recording) else read_recording(x, body), body) for x in listed
    ]
    spare = [int(hold_out * len(x.times)) for x in whole]
    splits = [len(x.times) - n * (n >= _LEAST_WINDOW) for x, n in zip(whole, spare, strict=True)]
    span = body.tempo if window is None else checks.number("`window`", window, "positive")
    search = _Search(
        body, keys, [x.part(0, k) for x, k in zip(whole, splits, strict=True)], on_step
    )
    best = search.at(span)
    longest = max(x.interval * k for x, k in zip(whole, splits, strict=True))
    reach = span
    while window is None and reach < longest:
        longer = search.at(_GROWTH * reach, best)
        new, old = longer.solution, best.solution
        if max(new.variance / old.variance, new.plain_variance / old.plain_variance) > _WORSE:
            break
        best, reach = longer, _GROWTH * reach
    fitted = search.unknowns.model_at(best.solution.amounts)
    later = {
        row: x.part(k)
        for row, (x, k) in enumerate(zip(whole, splits, strict=True))
        if k < len(x.times)
    }
    scores = [
        _Search(each, [], [*later.values()], on_step).at(span) for each in (fitted, body) if later
    ]
    tails = dict(zip(later, scores[0].states if later else [], strict=True))
    curves = [
        Curve(
            x.name,
            x.times + x.late,
            x.positions,
            np.concatenate([own, tails.get(row, own[:0])])[:, 0],
            k,
        )
        for row, (x, own, k) in enumerate(zip(whole, best.states, splits, strict=True))
    ]
    errors = [body.size * each.solution.plain_variance**0.5 for each in (best, *scores)] + [
        np.nan
    ] * 2
    estimates, untouched, confounded = _judged(search.unknowns, best.solution)
    fitted = fitted.replace(noise=given.noise)
    return Fit(
        fitted, estimates, errors[0], errors[1], errors[2], untouched, confounded, best.span, curves
    )


class _Round(NamedTuple):
    solution: Solution
    states: list[Floats]  # For each recording, (frames, 2, masses, 3)
    span: float


class _Search:
    def __init__(
        self, model: Model, keys: list[str], parts: list[Frames], on_step: Callable[[], object]
    ) -> None:
        self._model, self._parts, self._on_step = model, parts, on_step
        self.unknowns = Unknowns(model, keys)

    def at(self, span: float, earlier: _Round | None = None) -> _Round:
        """With windows of about this length, going on from an `earlier` round."""
        amounts = earlier.solution.amounts if earlier else np.zeros(len(self.unknowns.keys))
        model = self.unknowns.model_at(amounts)
        dt = choose_dt(model, None) / 2  # It leaves room for stiffer constants, and little bias.
        lengths = [max(round(span / part.interval), _LEAST_WINDOW) for part in self._parts]
        cuts = [Windows(part, n, model, dt) for part, n in zip(self._parts, lengths, strict=True)]
        states = earlier.states if earlier else [first_guess(x, model, dt) for x in self._parts]
        starts = [own[cut.starts] for own, cut in zip(states, cuts, strict=True)]
        solution = Squares(self._model, self.unknowns, cuts).solve(amounts, starts, self._on_step)
        constants, states = self.unknowns.constants(solution.amounts[None]), []
        for cut, own in zip(cuts, solution.starts, strict=True):
            motion = np.concatenate(cut.run(constants, own[None], states=True)[0])
            states.append(motion[: len(cut.frames.times)])
        found = _Round(solution, states, max(cut.length * cut.frames.interval for cut in cuts))
        outgrown = choose_dt(self.unknowns.model_at(solution.amounts), None) < dt
        return self.at(span, found) if outgrown else found


def _judged(
    unknowns: Unknowns, found: Solution
) -> tuple[dict[str, Estimate], list[str], list[list[str]]]:
    keys, touched = np.array(unknowns.keys), found.effect > 1e-6 * found.variance
    # A tiny curvature of its own keeps the inverse finite where the data have none.
    information = found.information / max(found.variance, 1e-30)
    covariance = np.linalg.inv(information + np.diag(1e-9 * np.abs(information.diagonal()) + 1e-8))
    errors = np.sqrt(np.abs(covariance.diagonal()))
    is_lost = errors**2 * information.diagonal() > 1e7  # Only that curvature has bounded it.
    vague, correlations = (
        touched & ((errors > _VAGUE) | is_lost),
        np.abs(covariance / np.outer(errors, errors)),
    )
    alike = (correlations > _ALIKE) & np.outer(vague, vague)
    groups = pieces_of(len(keys), np.argwhere(alike))
    estimates = {}
    for place, key in enumerate(unknowns.keys):
        reach = _DEVIATIONS * errors[place] if touched[place] and not is_lost[place] else np.inf
        with np.errstate(over="ignore", invalid="ignore"):
            values = unknowns.values(place, found.amounts[place] + np.array([0.0])).mean()
            ends = (
                values * np.exp([-reach, reach])
                if unknowns.is_factor[place]
                else values + np.array([-reach, reach])
            )
        estimates[key] = Estimate(float(values), *ends.tolist())
    confounded = [
        keys[groups == group].tolist() for group in np.flatnonzero(np.bincount(groups) > 1)
    ]
    return estimates, keys[~touched].tolist(), confounded
