"""Rollouts for PyTorch's autograd. Only this module loads PyTorch.

Tensors may have any floating type. The physics is float64 on the CPU, and so are the results.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.engines.engine import only_model
from crawler_env.errors import InputError, missing_extra
from crawler_env.gradients import rollouts
from crawler_env.gradients.batch import (
    Batch,
    Bodies,
    diverged_in,
    joined,
    joined_by_key,
    joined_motion,
    models_in,
)
from crawler_env.gradients.constants import by_constants
from crawler_env.gradients.growth import GrowthMonitor
from crawler_env.gradients.tape import Adjoints, Motion, Recording
from crawler_env.model.actuators import Wiring
from crawler_env.model.constants import parse_key
from crawler_env.model.model import Model, wiring

try:
    import torch
    from torch import Tensor
except ImportError:
    raise missing_extra("crawler_env.gradients.torch", "train") from None

__all__ = ["Crawlers", "Path", "State", "rollout"]


class Path(NamedTuple):
    """`positions` and `velocities` are (actions + 1, count, masses, 3), and `diverged` (count,)."""

    positions: Tensor
    velocities: Tensor
    diverged: Tensor


class State(NamedTuple):
    """`positions` and `velocities` are (count, masses, 3). `carried` is for `Crawlers.step`."""

    positions: Tensor
    velocities: Tensor
    diverged: Tensor
    time: float
    carried: tuple[Tensor, Tensor]

    def detach(self) -> "State":
        """The same state, from which no gradient goes farther back."""
        return self._replace(
            positions=self.positions.detach(),
            velocities=self.velocities.detach(),
            carried=(self.carried[0].detach(), self.carried[1].detach()),
        )


def _array(value: Any) -> Any:
    """A copy, so that an optimiser's step cannot change it."""
    if not isinstance(value, Tensor):
        return value
    return value.detach().to("cpu", torch.float64, copy=True).numpy()


def _adjoints(gradient: Tensor | None) -> Floats | None:
    return None if gradient is None else gradient.detach().numpy()


def _like(gradient: Floats, given: Any) -> Tensor | None:
    """Summed over whatever `given` was shared by."""
    if not isinstance(given, Tensor):
        return None
    return torch.from_numpy(gradient).sum_to_size(given.shape).to(given.device, given.dtype)


def _of_constant(found: Mapping[str, Floats], key: str, given: Any, model: Model) -> Tensor | None:
    constant, index = parse_key(key, model)
    gradient = found[constant.key]
    if index is not None:
        gradient = gradient[:, index]
    elif gradient.ndim == 2 and np.ndim(given) < 2:  # One value for all of a crawler's entries
        gradient = gradient.sum(axis=1)
    return _like(gradient, given)


def _require_apart(constants: Mapping[str, Any]) -> None:
    for key in constants:
        if "[" in key and (whole := key.partition("[")[0]) in constants:
            raise InputError(f"constants has both {key} and {whole}; keep one")


class _NoDerivative(torch.autograd.Function):
    """Ties a gradient to all that it depends on, so that any way through it ends in the error.

    PyTorch's `once_differentiable` leaves those ties out, and then `jvp` and `hessian` give zeros.
    """

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *given: Any) -> Any:
        raise NotImplementedError(
            "a rollout's gradient has no derivative of its own, which jvp, hessian and gradient "
            "penalties need; use finite differences of rollouts or of their gradients"
        )


def _first_order_only(backward: Callable[..., Any]) -> Callable[..., Any]:
    def guarded(ctx: Any, *given: Any) -> Any:
        with torch.no_grad():
            found = backward(ctx, *given)
        if not torch.is_grad_enabled():
            return found
        sources = [each for each in (*ctx.inputs, *given) if isinstance(each, Tensor)]
        return tuple(None if x is None else _NoDerivative.apply(x, *sources) for x in found)  # type: ignore[no-untyped-call]

    return guarded


class _Rollout(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, settings: dict[str, Any], keys: list[str], *inputs: Any) -> Any:
        rest_lengths, positions, velocities, *values = map(_array, inputs)
        run = rollouts.rollout(
            rest_lengths=rest_lengths,
            positions=positions,
            velocities=velocities,
            constants=dict(zip(keys, values, strict=True)),
            **settings,
        )
        ctx.run = run
        ctx.keys = keys
        ctx.inputs = inputs
        ctx.set_materialize_grads(False)
        return tuple(map(torch.from_numpy, (run.positions, run.velocities, run.diverged)))

    @staticmethod
    @_first_order_only
    def backward(ctx: Any, *given: Any) -> Any:
        if given[0] is None and given[1] is None:
            return (None,) * (2 + len(ctx.inputs))
        found = ctx.run.backward(*map(_adjoints, given[:2]))
        names = ("rest_lengths", "positions", "velocities")
        return (
            None,
            None,
            *(_like(found[name], value) for name, value in zip(names, ctx.inputs, strict=False)),
            *(
                _of_constant(found, key, value, ctx.run.models[0])
                for key, value in zip(ctx.keys, ctx.inputs[3:], strict=True)
            ),
        )


def rollout(
    model: Bodies,
    rest_lengths: Any,
    steps: int = 1,
    dt: float | None = None,
    *,
    positions: Any = None,
    velocities: Any = None,
    constants: Mapping[str, Any] | None = None,
    threads: int | None = None,
    substeps: int | None = None,
) -> Path:
    """`gradients.rollout`, where the rest lengths, the start and each constant may be a tensor."""
    constants = constants or {}
    _require_apart(constants)
    settings = {"model": model, "steps": steps, "dt": dt, "threads": threads, "substeps": substeps}
    inputs = (rest_lengths, positions, velocities, *constants.values())
    return Path(*_Rollout.apply(settings, list(constants), *inputs))  # type: ignore[no-untyped-call]


class _Action(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, shared: "_Shared", time: float, *inputs: Any) -> Any:
        rest_lengths, *start = map(_array, inputs[:4])
        batch = shared.batch
        targets = rollouts.checked_targets(rest_lengths[None], batch.most_links)
        recordings = batch.run(Motion(*start), time, targets, 1, shared.steps)
        ctx.shared = shared
        ctx.recordings = recordings
        ctx.time = time
        ctx.inputs = inputs
        ctx.set_materialize_grads(False)
        end = joined_motion([each.end for each in recordings])
        velocities = joined([each.samples.velocities[-1] for each in recordings])
        results = (*end, velocities, diverged_in(recordings))
        return *(torch.tensor(result) for result in results), recordings[0].end_time

    @staticmethod
    @_first_order_only
    def backward(ctx: Any, *given: Any) -> Any:
        shared = ctx.shared
        batch = shared.batch
        of_end = Motion._make(map(_adjoints, given[:3]))
        of_velocities = _adjoints(given[3])
        parts = []
        for body, recording in enumerate(ctx.recordings):
            own_end = batch.motion_of(body, of_end)
            own_velocities = batch.masses_of(body, of_velocities)
            parts.append(_back(shared, body, recording, ctx.time, own_end, own_velocities))
        by_targets = joined([each.targets[0] for each in parts])
        by_start = joined_motion([each.start for each in parts])
        found = {}
        if shared.keys:
            own = zip(batch.tapes, parts, strict=True)
            by_keys = [by_constants(tape.blocks, each.constants) for tape, each in own]
            found = joined_by_key(by_keys, batch.copies)
        return (
            None,
            None,
            *map(_like, (by_targets, *by_start), ctx.inputs),
            *(
                _of_constant(found, key, value, batch.models[0])
                for key, value in zip(shared.keys, ctx.inputs[4:], strict=True)
            ),
        )


class _Shared(NamedTuple):
    """What all actions of some `Crawlers` have in common. There is a monitor for each body."""

    batch: Batch
    steps: int
    keys: list[str]
    monitors: list[GrowthMonitor]


def _back(
    shared: _Shared,
    body: int,
    recording: Recording,
    time: float,
    of_end: Motion,
    of_velocities: Floats | None,
) -> Adjoints:
    """Go back through one body's action. An adjoint that PyTorch left out is 0."""
    tape = shared.batch.tapes[body]
    pairs = zip(of_end, recording.end, strict=True)
    end = Motion(*(np.zeros_like(like) if part is None else part for part, like in pairs))
    of_samples = None
    if of_velocities is not None:
        of_samples = np.stack([np.zeros_like(of_velocities), of_velocities])
    adjoints = tape.back(recording, None, of_samples, end)
    duration = shared.steps * tape.dt
    shared.monitors[body].note(
        time, duration, end.positions, of_velocities, adjoints.start.trailing
    )
    return adjoints


def _rest_lengths_of(model: Model, wires: Wiring, strains: Tensor) -> Tensor:
    wires.check_strains(tuple(strains.shape))
    parts = strains.to("cpu", torch.float64)[..., wires.actuators] * torch.tensor(wires.weights)
    ratios = parts.new_ones((*strains.shape[:-1], wires.link_count))
    ratios = ratios.index_add(-1, torch.tensor(wires.links), parts)
    return ratios * torch.tensor(model.rest_length)


class Crawlers:
    """`count` crawlers, stepped one action at a time, so that a network can close the loop.

    The motion is exactly `BatchEngine`'s at `dt / substeps`: see `gradients.rollout`. `constants`
    are read now: after an optimiser has changed them, make new `Crawlers`. `model` may be a list,
    as for `rollout`, and `count` defaults to one crawler for each model.
    """

    def __init__(
        self,
        model: Bodies,
        count: int | None = None,
        steps: int = 1,
        dt: float | None = None,
        *,
        constants: Mapping[str, Any] | None = None,
        threads: int | None = None,
        substeps: int | None = None,
    ) -> None:
        self.models = models_in(model)
        self._constants = dict(constants or {})
        _require_apart(self._constants)
        values = {key: _array(value) for key, value in self._constants.items()}
        batch = Batch(self.models, count, dt, threads, values, substeps)
        self.count = batch.count
        self.dt = batch.dt
        self.substeps = batch.substeps
        monitors = [GrowthMonitor(tape.blocks) for tape in batch.tapes]
        self._shared = _Shared(batch, checks.whole("steps", steps, 1), list(values), monitors)
        self._wirings = [wiring(each) for each in self.models]

    @property
    def model(self) -> Model:
        """The model, if there is only one."""
        return only_model(self.models)

    def start(self, positions: Any = None, velocities: Any = None) -> State:
        """The state at time 0: by default, at the model's positions and at rest."""
        motion = self._shared.batch.start(_array(positions), _array(velocities))
        nominal = self._constants.get("links.rest_length")  # Slow motors start from these.
        points, speeds, rest = (
            given.to("cpu", torch.float64).expand(array.shape)
            if isinstance(given, Tensor)
            else torch.from_numpy(array)
            for given, array in zip((positions, velocities, nominal), motion, strict=True)
        )
        return State(points, speeds, torch.zeros(self.count, dtype=torch.bool), 0.0, (speeds, rest))

    def rest_lengths_for(self, strains: Tensor) -> Tensor:
        """`Model.rest_lengths_for`, for a tensor (..., actuators).

        With several models it is (..., count, the most actuators), and the result is padded.
        """
        if len(self.models) == 1:
            return _rest_lengths_of(self.model, self._wirings[0], strains)
        batch = self._shared.batch
        shape = (self.count, max(wires.actuator_count for wires in self._wirings))
        if tuple(strains.shape[-2:]) != shape:
            raise InputError(f"strains has shape {tuple(strains.shape)}; let it end in {shape}")
        parts = []
        for body, (model, wires) in enumerate(zip(self.models, self._wirings, strict=True)):
            own = _rest_lengths_of(
                model, wires, strains[..., batch.rows(body), : wires.actuator_count]
            )
            parts.append(torch.nn.functional.pad(own, (0, batch.most_links - model.link_count)))
        return torch.cat(parts, dim=-2)

    def step(self, state: State, rest_lengths: Tensor) -> State:
        """Hold `rest_lengths` (count, links) for `steps` steps. A diverged crawler stays put."""
        shape = (self.count, self._shared.batch.most_links)
        if tuple(np.shape(rest_lengths)) != shape:
            raise InputError(
                f"rest_lengths has shape {tuple(np.shape(rest_lengths))}; give it shape {shape}"
            )
        inputs = (rest_lengths, state.positions, *state.carried, *self._constants.values())
        results = _Action.apply(self._shared, state.time, *inputs)  # type: ignore[no-untyped-call]
        positions, trailing, rest, velocities, diverged, time = results
        return State(positions, velocities, state.diverged | diverged, time, (trailing, rest))
