"""Least squares over the constants and every window's start, by SciPy's trust regions.

The derivatives are differences, all in one batch. A window has thousands of residuals r, but their
Jacobian J has only k columns: the constants, and that window's own start. So SciPy gets each
window in the basis Q of `[r J] = QR`. There the residuals are (|r|, 0, ..., 0), and the Jacobian
is the last k columns of R. Cost, gradient and curvature are the same, with k + 1 rows a window.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse import csr_array

from crawler_env.checks import Floats
from crawler_env.errors import InputError
from crawler_env.fitting.unknowns import Unknowns
from crawler_env.fitting.windows import Windows
from crawler_env.model.model import Model

# About one step's travel, so that a difference spans the moments at which a foot may land.
_DIFFERENCE_STEP = 1e-3
_MOST_EVALUATIONS = 100
_MOST_LSMR_ITERATIONS = 1000
_SHORTEST_STEP = 1e-6
_SETTLED = 0.01  # A step that gains less than this share of one residual's square ends the search.
_OUTLIER = 2.5  # A window's variance, over the median one
_LARGEST_RESIDUAL = 1e3  # That of a window which has diverged
# What the markers do not show of a start stays put: a body size of it costs this much of one.
_ANCHOR = 1e-4


class Solution(NamedTuple):
    """The best fit. Its residuals are in body sizes.

    amounts: (constants,), as `Unknowns` takes them.
    starts: (windows, 2, masses, 3) for each recording.
    variance, plain_variance: that of one residual, with the windows' weights and without.
    information: (constants, constants), the curvature with the starts free.
    effect: (constants,), each one's own curvature with the starts held.
    """

    amounts: Floats
    starts: list[Floats]
    variance: float
    plain_variance: float
    information: Floats
    effect: Floats


class Squares:
    """The fit of some recordings, each cut into windows."""

    def __init__(self, model: Model, unknowns: Unknowns, cuts: Sequence[Windows]) -> None:
        self._unknowns = unknowns
        self._cuts = cuts
        self._size = model.size
        self._weights = {cut: np.ones(len(cut.starts)) for cut in cuts}
        self._observed = sum(int(np.isfinite(cut.data).sum()) for cut in cuts)
        self._directions = _directions_of_a_start(model)

    def solve(
        self, amounts: Floats, starts: list[Floats], on_step: Callable[[], object]
    ) -> Solution:
        """Fit from this guess. A window that sticks, as with a wrong bounce, gets less weight."""
        first = self._minimise(amounts, starts, on_step)
        squares = self._sums_of_squares(first.amounts, first.starts)
        variances = [
            each / np.isfinite(cut.data).sum(axis=(1, 2, 3)).clip(min=1)
            for cut, each in zip(self._cuts, squares, strict=True)
        ]
        every = np.concatenate(variances)
        usual = np.quantile(every[every > 0], 0.5, method="lower") if every.any() else 0.0
        if every.max() <= _OUTLIER * usual:
            return first
        for cut, variance in zip(self._cuts, variances, strict=True):
            outliers = variance > _OUTLIER * usual
            self._weights[cut][outliers] = np.sqrt(usual / variance[outliers])
        weighted = self._minimise(first.amounts, first.starts, on_step)
        return weighted._replace(plain_variance=first.variance)

    def _minimise(
        self, amounts: Floats, starts: list[Floats], on_step: Callable[[], object]
    ) -> Solution:
        """SciPy varies the change from this guess: of the amounts, and then of each start."""
        constants = len(amounts)
        ends = np.cumsum([len(each) for each in starts])
        windows = ends[-1]
        rows = 1 + constants + len(self._directions)
        triangles = np.empty((windows, rows, rows))  # At the latest point that SciPy accepted

        def changed(change: Floats) -> tuple[Floats, list[Floats]]:
            moves = np.tensordot(change[constants:].reshape(windows, -1), self._directions, 1)
            pairs = zip(starts, np.split(moves, ends[:-1]), strict=True)
            return amounts + change[:constants], [start + move for start, move in pairs]

        def residuals(change: Floats) -> Floats:
            rotated = np.zeros((windows, rows))
            try:
                rotated[:, 0] = np.sqrt(np.concatenate(self._sums_of_squares(*changed(change))))
            except InputError:  # These constants need a shorter step, or two masses coincide.
                if not change.any():
                    raise
                rotated[:, 0] = np.inf
            return rotated.ravel()

        def jacobian(change: Floats) -> Any:
            triangles[:] = self._triangles(*changed(change))
            on_step()
            return _assembled(triangles[:, :, 1:], constants)

        found = least_squares(
            residuals,
            np.zeros(constants + windows * len(self._directions)),
            jacobian,
            ftol=_SETTLED / self._observed,
            xtol=_SHORTEST_STEP,
            gtol=np.finfo(float).eps,
            max_nfev=_MOST_EVALUATIONS,
            tr_options={"maxiter": _MOST_LSMR_ITERATIONS},
        )
        slopes = triangles[:, :, 1:]
        return self._solution(*changed(found.x), 2 * found.cost, slopes.swapaxes(1, 2) @ slopes)

    def _residuals(self, cut: Windows, amounts: Floats, starts: Floats) -> Floats:
        """The weighted residuals (trials, windows, numbers), with 0 for a gap."""
        with np.errstate(all="ignore"):
            errors = (cut.run(self._unknowns.constants(amounts), starts) - cut.data) / self._size
        errors = np.nan_to_num(errors, nan=_LARGEST_RESIDUAL)
        errors = errors.clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL) * np.isfinite(cut.data)
        return np.asarray(errors.reshape(*errors.shape[:2], -1) * self._weights[cut][:, None])

    def _sums_of_squares(self, amounts: Floats, starts: list[Floats]) -> list[Floats]:
        """|r|² (windows,), for each recording."""
        return [
            (self._residuals(cut, amounts[None], start[None])[0] ** 2).sum(axis=1)
            for cut, start in zip(self._cuts, starts, strict=True)
        ]

    def _triangles(self, amounts: Floats, starts: list[Floats]) -> Floats:
        """R (windows, 1 + k, 1 + k), with the anchors counted as further rows of J."""
        constants = len(amounts)
        trials = 1 + constants + len(self._directions)
        steps = _DIFFERENCE_STEP * np.eye(trials)[:, 1:]
        moves = np.tensordot(steps[:, constants:], self._directions, 1)
        anchors = np.diag(_ANCHOR * (np.arange(trials) > constants))
        triangles = []
        for cut, start in zip(self._cuts, starts, strict=True):
            columns = self._residuals(cut, amounts + steps[:, :constants], start + moves[:, None])
            columns[1:] = (columns[1:] - columns[0]) / _DIFFERENCE_STEP
            for window in columns.transpose(1, 2, 0):
                triangle = np.asarray(np.linalg.qr(np.vstack([window, anchors]), mode="r"))
                triangles.append(triangle if triangle[0, 0] >= 0 else -triangle)
        return np.array(triangles)

    def _solution(
        self, amounts: Floats, starts: list[Floats], sum_of_squares: float, curvatures: Floats
    ) -> Solution:
        """Add the statistics, from each window's JᵀJ."""
        constants = len(amounts)
        of_constants = curvatures[:, :constants, :constants].sum(axis=0)
        of_starts = curvatures[:, constants:, constants:]
        across = curvatures[:, constants:, :constants]
        # A direction that only its anchor holds uses up no degree of freedom.
        anchored = _ANCHOR**2 * np.linalg.inv(of_starts).diagonal(axis1=1, axis2=2)
        fitted = constants + (1 - anchored).sum()
        if self._observed < 1.2 * fitted:
            raise InputError(
                f"the recordings have {self._observed} numbers for {fitted:.0f} unknowns; give a "
                "longer `window`, or more frames or markers"
            )
        variance = sum_of_squares / (self._observed - fitted)
        explained = across.swapaxes(1, 2) @ np.linalg.solve(of_starts, across)
        schur_complement = of_constants - explained.sum(axis=0)
        effect = of_constants.diagonal()
        return Solution(amounts, starts, variance, variance, schur_complement, effect)


def _directions_of_a_start(model: Model) -> Floats:
    """(directions, 2, masses, 3): a body size for each free position, and that a tempo for each
    free velocity."""
    is_free = np.outer(~model.fixed, (True, not model.planar, True))
    units = model.size * np.array([is_free, is_free / model.tempo]).ravel()
    return np.diag(units)[units > 0].reshape(-1, 2, model.mass_count, 3)


def _assembled(blocks: Floats, constants: int) -> Any:
    """One sparse Jacobian from `blocks` (windows, rows, k), which share the constants' columns."""
    windows, rows, width = blocks.shape
    own = width - constants
    window, row, column = np.nonzero(blocks)
    places = (window * rows + row, np.where(column < constants, column, column + window * own))
    shape = (windows * rows, constants + windows * own)
    return csr_array((blocks[window, row, column], places), shape=shape)
