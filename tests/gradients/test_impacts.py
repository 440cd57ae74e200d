"""A gradient through a bounce is right, or warns."""

import numpy as np
import pytest

import crawler_env as ce
from crawler_env import gradients

torch = pytest.importorskip("torch")
bridge = pytest.importorskip("crawler_env.gradients.torch")
Crawlers, rollout = bridge.Crawlers, bridge.rollout

HEIGHTS = np.random.default_rng(0).uniform(0.45, 0.55, 40)


def dropped(smoothing):
    """With no gravity and no losses, the final height's derivative by the first is -1."""
    ground = ce.Ground(stiffness=1e4, slip_damping=0, bounce_damping=0, smoothing=smoothing)
    model = ce.Model([[0, 0, 0], [1, 0, 0]], [[0, 1]], planar=True, gravity=1e-9, ground=ground)
    positions = model.positions + HEIGHTS[:, None, None] * (0, 0, 1)
    return model, {"positions": positions, "velocities": 0 * positions - (0, 0, 1)}


def slopes(smoothing, **options):
    model, start = dropped(smoothing)
    run = gradients.rollout(model, np.ones((1, len(HEIGHTS), 1)), 1000, 0.001, **start)
    adjoint = np.zeros(run.positions.shape)
    adjoint[-1, :, :, 2] = 0.5
    return run.backward(adjoint, **options)["positions"][:, :, 2].sum(axis=1)


@pytest.mark.filterwarnings("error")
def test_an_unresolved_bounce_warns_and_the_cure_works():
    with pytest.warns(gradients.UnresolvedImpact, match=r"ground\.smoothing to 0\.005 or more"):
        assert (slopes(0.0) > 0).any()
    assert (slopes(0.0, check_impacts=False) > 0).any()
    assert slopes(0.005) == pytest.approx(-np.ones(40), abs=0.003)  # The corner spans ten steps.


def test_single_actions_warn_too():
    model, start = dropped(0.0)
    crawlers = Crawlers(model, len(HEIGHTS), 20, 0.001)
    state = crawlers.start(**start)
    lengths = torch.ones(len(HEIGHTS), 1, requires_grad=True)
    for _ in range(50):
        state = crawlers.step(state, lengths)
    with pytest.warns(gradients.UnresolvedImpact):
        state.positions[..., 2].sum().backward()


def whole(lengths):
    return rollout("tetrahedron", lengths[None], steps=20).positions[-1].square().sum()


def stepwise(lengths):
    crawlers = Crawlers("tetrahedron", 1, 20)
    return crawlers.step(crawlers.start(), lengths).positions.square().sum()


@pytest.mark.parametrize("loss", [whole, stepwise])
def test_a_derivative_that_the_bridge_lacks_is_an_error(loss):
    lengths = torch.full((1, 6), 1.1, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(lengths), lengths, create_graph=True)
    assert torch.equal(gradient, torch.autograd.grad(loss(lengths), lengths)[0])
    for ask in (
        lambda: torch.autograd.functional.jvp(loss, lengths, torch.ones_like(lengths)),
        lambda: torch.autograd.functional.hessian(loss, lengths),
        lambda: (gradient.square().sum() + lengths.sum()).backward(),
    ):
        with pytest.raises(NotImplementedError, match="finite differences"):
            ask()
