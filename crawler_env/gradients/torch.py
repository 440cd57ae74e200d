"""Rollouts for PyTorch's autograd. Only this module loads PyTorch.

Tensors may have any floating type. The physics is float64 on the CPU, and so are the results.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from crawler_env import checks
from crawler_env.checks import Floats
from crawler_env.errors import InputError, missing_extra
from crawler_env.gradients import rollouts
from crawler_env.gradients.constants import by_constants
from crawler_env.gradients.growth import GrowthMonitor
from crawler_env.gradients.tape import Motion, Tape
from crawler_env.model.constants import parse_key
from crawler_env.model.model import Model, wiring
from crawler_env.model.reading import ModelLike, load_model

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
    return (
        value.detach().to("cpu", torch.float64, copy=True).numpy()
        if isinstance(value, Tensor)
        else value
    )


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
    if constant.per and index is not None:
        gradient = gradient[:, index]
    elif constant.per and np.ndim(given) < 2:  # One value for all of a crawler's entries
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
        ctx.run, ctx.keys, ctx.inputs = run, keys, inputs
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
                _of_constant(found, key, value, ctx.run.model)
                for key, value in zip(ctx.keys, ctx.inputs[3:], strict=True)
            ),
        )


def rollout(
    model: ModelLike,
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
        targets = rollouts.checked_targets(rest_lengths[None], shared.tape.model.link_count)
        record = shared.tape.run(Motion(*start), time, targets, 1, shared.steps)
        ctx.shared, ctx.record, ctx.time, ctx.inputs = shared, record, time, inputs
        ctx.set_materialize_grads(False)
        results = (*record.end, record.samples.velocities[-1], record.diverged)
        return *(torch.tensor(result) for result in results), record.end_time

    @staticmethod
    @_first_order_only
    def backward(ctx: Any, *given: Any) -> Any:
        shared, record = ctx.shared, ctx.record
        tape, steps, keys, monitor = shared.tape, shared.steps, shared.keys, shared.monitor
        *of_end, of_velocities = map(_adjoints, given[:4])
        end = Motion(
            *(
                0 * like if part is None else part
                for part, like in zip(of_end, record.end, strict=True)
            )
        )
        velocities = None if of_velocities is None else np.stack([0 * of_velocities, of_velocities])
        adjoints = tape.back(record, None, velocities, end)
        monitor.note(
            ctx.time, steps * tape.dt, end.positions, of_velocities, adjoints.start.trailing
        )
        found = by_constants(tape.blocks, adjoints.constants) if keys else {}
        return (
            None,
            None,
            *map(_like, (adjoints.targets[0], *adjoints.start), ctx.inputs),
            *(
                _of_constant(found, key, value, tape.model)
                for key, value in zip(keys, ctx.inputs[4:], strict=True)
            ),
        )


class _Shared(NamedTuple):
    tape: Tape
    steps: int
    keys: list[str]
    monitor: GrowthMonitor


class Crawlers:
    """`count` crawlers, stepped one action at a time, so that a network can close the loop.

    The motion is exactly `BatchEngine`'s at `dt / substeps`: see `gradients.rollout`. `constants`
    are read now: after an optimiser has changed them, make new `Crawlers`.
    """

    def __init__(
        self,
        model: ModelLike,
        count: int = 1,
        steps: int = 1,
        dt: float | None = None,
        *,
        constants: Mapping[str, Any] | None = None,
        threads: int | None = None,
        substeps: int | None = None,
    ) -> None:
        self.model, self._constants = load_model(model), dict(constants or {})
        _require_apart(self._constants)
        values = {key: _array(value) for key, value in self._constants.items()}
        tape = Tape(self.model, count, dt, threads, values, substeps)
        self.count = tape.count
        self.dt = tape.dt
        self.substeps = tape.substeps
        self._shared = _Shared(
            tape,
            checks.whole("steps", steps, 1),
            list(values),
            GrowthMonitor(tape.blocks),
        )
        self._wiring = wiring(self.model)

    def start(self, positions: Any = None, velocities: Any = None) -> State:
        """At time 0: by default, at the model's positions and at rest."""
        motion = self._shared.tape.start(_array(positions), _array(velocities))
        nominal = self._constants.get("links.rest_length")  # Slow motors start from these.
        points, speeds, rest = (
            given.to("cpu", torch.float64).expand(array.shape)
            if isinstance(given, Tensor)
            else torch.from_numpy(array)
            for given, array in zip((positions, velocities, nominal), motion, strict=True)
        )
        return State(points, speeds, torch.zeros(self.count, dtype=torch.bool), 0.0, (speeds, rest))

    def rest_lengths_for(self, strains: Tensor) -> Tensor:
        """`Model.rest_lengths_for`, for a tensor (..., actuators)."""
        wires = self._wiring
        wires.check_strains(tuple(strains.shape))
        parts = strains.to("cpu", torch.float64)[..., wires.actuators] * torch.tensor(wires.weights)
        ratios = parts.new_ones((*strains.shape[:-1], wires.link_count))
        return ratios.index_add(-1, torch.tensor(wires.links), parts) * torch.tensor(
            self.model.rest_length
        )

    def step(self, state: State, rest_lengths: Tensor) -> State:
        """Hold `rest_lengths` (count, links) for `steps` steps. A diverged crawler stays put."""
        shape = (self.count, self.model.link_count)
        if tuple(np.shape(rest_lengths)) != shape:
            raise InputError(
                f"rest_lengths has shape {tuple(np.shape(rest_lengths))}; give it shape {shape}"
            )
        inputs = (rest_lengths, state.positions, *state.carried, *self._constants.values())
        results = _Action.apply(self._shared, state.time, *inputs)  # type: ignore[no-untyped-call]
        positions, trailing, rest, velocities, diverged, time = results
        return State(positions, velocities, state.diverged | diverged, time, (trailing, rest))
