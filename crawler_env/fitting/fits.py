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
_LEAST_WINDOW = 12
_GROWTH = 3
_WORSE = 1.15  # Longer windows are given up once they raise the variance by this factor.
_VAGUE = 0.5  # A standard error of a logarithm
_ALIKE = 0.9  # A correlation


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
    """A fitted model, and how far it can be trusted.

    error: the standard deviation of a marker's coordinate from the fit.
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
    body = given.replace(noise=None)
    keys = checked_keys(vary)
    if not 0 <= checks.number("`hold_out`", hold_out) <= 0.5:
        raise InputError(f"`hold_out` is {hold_out}; use a share from 0 to 0.5")
    span = body.tempo if window is None else checks.number("`window`", window, "positive")
    whole = _frames_of_each(recordings, body)
    splits = [_split(frames, hold_out) for frames in whole]
    heads = [frames.part(0, split) for frames, split in zip(whole, splits, strict=True)]
    tails = [frames.part(split) for frames, split in zip(whole, splits, strict=True)]
    tails = [frames for frames in tails if len(frames.times)]

    shooting = _MultipleShooting(body, keys, heads, on_step)
    best = shooting.at(span) if window is not None else shooting.with_growing_windows(span)
    fitted = shooting.unknowns.model_at(best.solution.amounts)

    held_out_error = unfitted_error = np.nan
    tail_states: list[Floats] = []
    if tails:
        held_out = _MultipleShooting(fitted, [], tails, on_step).at(span)
        unfitted = _MultipleShooting(body, [], tails, on_step).at(span)
        held_out_error = body.size * held_out.error
        unfitted_error = body.size * unfitted.error
        tail_states = list(held_out.states)
    curves = []
    for frames, states, split in zip(whole, best.states, splits, strict=True):
        if split < len(frames.times):
            states = np.concatenate([states, tail_states.pop(0)])
        times = frames.times + frames.late
        curves.append(Curve(frames.name, times, frames.positions, states[:, 0], split))
    estimates, untouched, confounded = _estimates(shooting.unknowns, best.solution)
    return Fit(
        model=fitted.replace(noise=given.noise),
        estimates=estimates,
        error=body.size * best.error,
        held_out_error=held_out_error,
        unfitted_error=unfitted_error,
        untouched=untouched,
        confounded=confounded,
        window=best.span,
        curves=curves,
    )


def _frames_of_each(
    recordings: Recording | files.PathLike | Sequence[Recording | files.PathLike], model: Model
) -> list[Frames]:
    listed = [recordings] if isinstance(recordings, Recording | str | os.PathLike) else recordings
    checks.whole("the count of recordings", len(listed), 1)
    read = (each if isinstance(each, Recording) else read_recording(each, model) for each in listed)
    return [frames_of(recording, model) for recording in read]


def _split(frames: Frames, hold_out: float) -> int:
    """The first frame that is held out. Too few for a window are not held out at all."""
    count = len(frames.times)
    held = int(hold_out * count)
    return count - held if held >= _LEAST_WINDOW else count


class _Round(NamedTuple):
    solution: Solution
    states: list[Floats]  # For each recording, (frames, 2, masses, 3)
    span: float

    @property
    def error(self) -> float:
        """The standard deviation of a residual, in body sizes."""
        return float(self.solution.plain_variance**0.5)


class _MultipleShooting:
    """Fits of the same keys to the same frames, with windows of any length."""

    def __init__(
        self, model: Model, keys: list[str], parts: list[Frames], on_step: Callable[[], object]
    ) -> None:
        self._model = model
        self._parts = parts
        self._on_step = on_step
        self.unknowns = Unknowns(model, keys)

    def with_growing_windows(self, span: float) -> _Round:
        """Fit with windows that grow from this length, for as long as the fit stays as good."""
        best = self.at(span)
        longest = max(part.interval * len(part.times) for part in self._parts)
        while span < longest:
            span *= _GROWTH
            longer = self.at(span, best)
            new = longer.solution
            old = best.solution
            if max(new.variance / old.variance, new.plain_variance / old.plain_variance) > _WORSE:
                break
            best = longer
        return best

    def at(self, span: float, earlier: _Round | None = None) -> _Round:
        """Fit with windows of about this length, going on from an `earlier` round."""
        amounts = earlier.solution.amounts if earlier else np.zeros(len(self.unknowns.keys))
        model = self.unknowns.model_at(amounts)
        dt = choose_dt(model, None) / 2  # It leaves room for stiffer constants, and little bias.
        lengths = [max(round(span / part.interval), _LEAST_WINDOW) for part in self._parts]
        cuts = [Windows(part, n, model, dt) for part, n in zip(self._parts, lengths, strict=True)]
        guesses = earlier.states if earlier else [first_guess(x, model, dt) for x in self._parts]
        starts = [guess[cut.starts] for guess, cut in zip(guesses, cuts, strict=True)]
        solution = Squares(self._model, self.unknowns, cuts).solve(amounts, starts, self._on_step)
        constants = self.unknowns.constants(solution.amounts[None])
        states = []
        for cut, start in zip(cuts, solution.starts, strict=True):
            motion = np.concatenate(cut.run(constants, start[None], states=True)[0])
            states.append(motion[: len(cut.frames.times)])
        found = _Round(solution, states, max(cut.length * cut.frames.interval for cut in cuts))
        outgrown = choose_dt(self.unknowns.model_at(solution.amounts), None) < dt
        return self.at(span, found) if outgrown else found


def _estimates(
    unknowns: Unknowns, found: Solution
) -> tuple[dict[str, Estimate], list[str], list[list[str]]]:
    """Each constant's estimate, the untouched keys, and the groups of confounded ones."""
    keys = np.array(unknowns.keys)
    touched = found.effect > 1e-6 * found.variance
    information = found.information / max(found.variance, 1e-30)
    # A tiny curvature of its own keeps the inverse finite where the data have none.
    covariance = np.linalg.inv(information + np.diag(1e-9 * np.abs(information.diagonal()) + 1e-8))
    errors = np.sqrt(np.abs(covariance.diagonal()))
    unbounded = errors**2 * information.diagonal() > 1e7  # Only that curvature has bounded it.
    vague = touched & ((errors > _VAGUE) | unbounded)
    correlations = np.abs(covariance / np.outer(errors, errors))
    alike = (correlations > _ALIKE) & np.outer(vague, vague)
    groups = pieces_of(len(keys), np.argwhere(alike))
    shared = np.flatnonzero(np.bincount(groups) > 1)
    confounded = [keys[groups == group].tolist() for group in shared]
    margins = np.where(touched & ~unbounded, _DEVIATIONS * errors, np.inf)
    estimates = {}
    for place, key in enumerate(unknowns.keys):
        interval = margins[place] * np.array([-1, 1])
        with np.errstate(over="ignore", invalid="ignore"):
            value = unknowns.values(place, found.amounts[[place]]).mean()
            ends = value * np.exp(interval) if unknowns.is_factor[place] else value + interval
        estimates[key] = Estimate(float(value), *ends.tolist())
    return estimates, keys[~touched].tolist(), confounded
