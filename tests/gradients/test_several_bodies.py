"""A list of models, each against its own rollout, which other tests hold to differences."""

import numpy as np
import pytest
from support import random_body

import crawler_env as ce
from crawler_env import gradients

MODELS = [random_body(0, 3), random_body(1, 4).replace(fluid=ce.Fluid(0.5, 1.5))]
RANDOM = np.random.default_rng(0)
NOMINAL = ce.MixedEngine(MODELS, 2).nominal_lengths
TARGETS = NOMINAL * RANDOM.uniform(0.9, 1.1, (5, *NOMINAL.shape))
WEIGHTS = RANDOM.normal(size=(6, 4, 4, 3))
STIFFNESS = RANDOM.uniform(5, 20, NOMINAL.shape)


@pytest.mark.slow
@pytest.mark.parametrize("held", [True, False])
def test_each_body_has_the_motion_and_the_gradients_of_its_own_rollout(held):
    def run(model, rows, links, dt):
        options = {"constants": {"links.stiffness": STIFFNESS[rows, :links]}, "threads": 1}
        if held:
            return gradients.rollout(model, TARGETS[:, rows, :links], 4, dt, **options)
        return gradients.gait_rollout(model, 5, 4, dt, count=len(NOMINAL[rows]), **options)

    together = run(MODELS, slice(None), 6, None)
    found = together.backward(WEIGHTS, WEIGHTS[::-1])
    for model, rows in zip(MODELS, (slice(0, 2), slice(2, 4)), strict=True):
        alone = run(model, rows, model.link_count, together.dt)
        own = np.s_[:, rows, : model.mass_count]
        assert np.array_equal(together.positions[own], alone.positions)
        for key, expected in alone.backward(WEIGHTS[own], WEIGHTS[::-1][own]).items():
            part = found[key][:, rows] if key == "rest_lengths" else found[key][rows]
            widths = [(0, more) for more in np.subtract(part.shape, expected.shape)]
            assert np.array_equal(part, np.pad(expected, widths)), key
    assert not together.positions[:, :2, 3].any()
    assert (found["fluid.across"] != 0).tolist() == [False, False, True, True]


@pytest.mark.slow
def test_pytorch_gets_them_whole_or_an_action_at_a_time():
    torch = pytest.importorskip("torch")
    from crawler_env.gradients.torch import Crawlers, rollout

    strains = torch.tensor(RANDOM.uniform(-0.1, 0.1, TARGETS.shape), requires_grad=True)
    gravity = torch.tensor(1.2, dtype=torch.float64, requires_grad=True)
    options = {"constants": {"gravity": gravity}, "threads": 1}
    crawlers = Crawlers(MODELS, 4, 4, **options)
    targets = crawlers.rest_lengths_for(strains)
    np.testing.assert_allclose(targets.detach(), NOMINAL * (1 + strains.detach().numpy()))
    state = crawlers.start()
    for each in targets:
        state = crawlers.step(state, each)

    weights = np.zeros(WEIGHTS.shape)
    weights[-1] = WEIGHTS[-1]
    run = gradients.rollout(MODELS, targets.detach().numpy(), 4, constants={"gravity": 1.2})
    expected = run.backward(weights)
    for end in (state.positions, rollout(MODELS, targets, 4, **options).positions[-1]):
        loss = (end * torch.tensor(weights[-1])).sum()
        by_strains, by_gravity = torch.autograd.grad(loss, [strains, gravity], retain_graph=True)
        # The same sums in another order
        np.testing.assert_allclose(by_strains, expected["rest_lengths"] * NOMINAL, atol=1e-12)
        np.testing.assert_allclose(by_gravity, expected["gravity"].sum(), atol=1e-12)


def test_bad_input():
    with pytest.raises(ce.InputError, match="3 crawlers for 2 models"):
        gradients.rollout(MODELS, TARGETS[:, :3])
    with pytest.raises(ce.InputError, match=r"give it shape \(actions, count, 6\)"):
        gradients.rollout(MODELS, TARGETS[..., :3])
    with pytest.raises(ce.InputError, match="has no gait"):
        gradients.gait_rollout([MODELS[0], MODELS[1].replace(gait=None)], 2)
    with pytest.raises(ce.InputError, match="give a list of one or more"):
        gradients.gait_rollout([], 2)
