"""The adjoint under PyTorch's autograd."""

import subprocess
import sys

import numpy as np
import pytest
from support import fitted, random_body

import crawler_env as ce
from crawler_env import gradients

torch = pytest.importorskip("torch")
bridge = pytest.importorskip("crawler_env.gradients.torch")
Crawlers, rollout = bridge.Crawlers, bridge.rollout

BODY = fitted(random_body(0, 3), 0, 0.05).replace(
    ground=ce.Ground.paper(smoothing=0.05), noise=ce.Noise(0.2, 0.033)
)
BODY = BODY.replace(positions=BODY.positions - (0, 0, 0.5))


def leaf(values):
    return torch.tensor(np.array(values, float), requires_grad=True)


def test_only_its_own_module_loads_pytorch():
    program = "import sys, crawler_env.gradients; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_gradcheck_of_a_rollout_with_shared_and_own_inputs():
    random = np.random.default_rng(0)
    constants = {
        "gravity": leaf(1.0),
        "ground.slip_damping": leaf([8, 12]),
        "links.stiffness": leaf([BODY.stiffness]),
        "links.damping": leaf([2, 3]),
        "masses.mass[1]": leaf(1.5),
        "grip.backward": leaf(random.uniform(1, 2, (2, 3))),
    }

    def motion(rest, positions, velocities, *values):
        start = {"positions": positions, "velocities": velocities}
        return rollout(BODY, rest, 5, **start, constants=dict(zip(constants, values, strict=True)))[
            :2
        ]

    rest = leaf(BODY.rest_length * random.uniform(0.8, 1.2, (3, 2, 3)))
    inputs = (rest, leaf(BODY.positions), leaf(random.normal(size=(2, 3, 3))), *constants.values())
    assert torch.autograd.gradcheck(motion, inputs)


def test_gradcheck_of_a_closed_loop():
    def last(gain, velocities, gravity):
        crawlers = Crawlers(BODY, 2, 5, constants={"gravity": gravity})
        state = crawlers.start(velocities=velocities)
        for _ in range(4):
            strains = torch.tanh(gain * (state.velocities[:, :1, 0] + state.positions[:, 1:2, 2]))
            state = crawlers.step(state, crawlers.rest_lengths_for(0.2 * strains))
        return state.positions, state.velocities

    speeds = np.random.default_rng(0).normal(size=(2, 3, 3))
    assert torch.autograd.gradcheck(last, (leaf([0.7]), leaf(speeds), leaf(1.0)))


def test_action_by_action_is_the_engines_motion_and_the_whole_rollouts_gradient():
    strains = np.random.default_rng(0).uniform(-0.2, 0.2, (6, 2, BODY.actuator_count))
    rest, crawlers = leaf(BODY.rest_lengths_for(strains)), Crawlers(BODY, 2, 5)
    np.testing.assert_allclose(crawlers.rest_lengths_for(torch.tensor(strains)), rest.detach())
    state, engine = crawlers.start(), ce.BatchEngine(BODY, 2)
    for action in rest:
        state = crawlers.step(state, action)
        engine.step(action.detach().numpy(), 5)
    np.testing.assert_array_equal(state.velocities.detach(), engine.velocities)
    state.positions.sum().backward()
    whole = gradients.rollout(BODY, rest.detach().numpy(), 5)
    found = whole.backward(np.reshape([0] * 6 + [1], (7, 1, 1, 1)))
    np.testing.assert_allclose(rest.grad, found["rest_lengths"], atol=1e-14)  # Rounding


def test_float32_tensors_get_float32_gradients_and_a_diverged_crawler_spoils_none():
    shared = torch.ones(3, requires_grad=True)
    path = rollout("triangle", shared * torch.tensor([[[1.0], [1e30]]] * 4), 10)
    assert path.diverged.tolist() == [False, True]
    (path.positions**2).sum().backward()
    alone = leaf([1, 1, 1])
    (rollout("triangle", alone.expand(4, 1, 3), 10).positions ** 2).sum().backward()
    torch.testing.assert_close(shared.grad, alone.grad.float())


def test_a_closed_loop_warns_once_when_its_gradient_explodes():
    worm = ce.load_model("worm")
    crawlers, phases = Crawlers(worm, 1, 10), leaf(np.arange(30.0) ** 2)
    state = crawlers.start()
    for _ in range(300):
        strains = 0.5 * torch.cos(np.pi * state.time + phases)[None]
        state = crawlers.step(state, crawlers.rest_lengths_for(strains))
    with pytest.warns(gradients.ExplodingGradient, match="chaotic") as caught:
        state.positions[..., 0].mean().backward()
    assert len(caught) == 1


def test_mistakes_are_named():
    crawlers = Crawlers("triangle", 2)
    with pytest.raises(ce.InputError, match=r"give it shape \(2, 3\)"):
        crawlers.step(crawlers.start(), torch.ones(3))
    with pytest.raises(ce.InputError, match="keep one"):
        Crawlers("triangle", constants={"masses.mass": 1, "masses.mass[0]": 2})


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


def test_single_actions_take_the_substeps_of_a_whole_rollout():
    model = ce.load_model("firm-triangle")
    lengths = model.rest_length * np.array([[1.3, 1.0, 1.2]])
    whole_run = gradients.rollout(model, np.tile(lengths, (5, 1, 1)), 20)
    crawlers = Crawlers(model, 1, 20)
    state = crawlers.start()
    for _ in range(5):
        state = crawlers.step(state, leaf(lengths))
    assert crawlers.substeps == whole_run.substeps > 1
    assert state.time == pytest.approx(whole_run.times[-1]) == 100 * crawlers.dt
    np.testing.assert_array_equal(state.positions.detach(), whole_run.positions[-1])
