"""Train a small network through the physics with PyTorch, and score it in PyBullet."""

import math

import torch

import crawler_env as ce
from crawler_env.gradients.torch import Crawlers

MODEL, MAX_STRAIN, PERIOD = ce.load_model("walker"), 0.2, 2.0
STEPS, DT = 10, 0.01
WINDOW, WINDOWS, EPISODES = 30, 8, 12  # Gradients reach back one window of actions.

torch.manual_seed(0)
torch.set_num_threads(1)
network = torch.nn.Sequential(
    torch.nn.Linear(2 + 2 * MODEL.mass_count, 32),
    torch.nn.Tanh(),
    torch.nn.Linear(32, MODEL.actuator_count),
    torch.nn.Tanh(),
).double()


def strains(time: float, positions: torch.Tensor) -> torch.Tensor:
    """Without the clock, a body at rest would stay so, and give no gradient to follow."""
    angle = 2 * math.pi * time / PERIOD
    clock = 3 * positions.new_tensor([math.cos(angle), math.sin(angle)]).expand(len(positions), 2)
    moved = positions - torch.tensor(MODEL.positions)
    shape = (moved - moved.mean(dim=1, keepdim=True))[..., ::2].flatten(1)
    return MAX_STRAIN * network(torch.cat([clock, shape], dim=1))


crawlers = Crawlers(MODEL, count=8, steps=STEPS, dt=DT)
optimiser = torch.optim.Adam(network.parameters(), 0.01)
for _ in range(EPISODES):
    state = crawlers.start(velocities=0.1 * torch.randn(8, MODEL.mass_count, 3) * torch.eye(3)[0])
    for _ in range(WINDOWS):
        state = start = state.detach()
        for _ in range(WINDOW):
            action = strains(state.time, state.positions)
            state = crawlers.step(state, crawlers.rest_lengths_for(action))
        loss = -(state.positions - start.positions)[..., 0].mean()
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()

with ce.BulletEngine(MODEL, DT) as engine, torch.no_grad():
    for _ in range(500):
        action = strains(engine.time, torch.tensor(engine.positions[None]))
        engine.step(MODEL.rest_lengths_for(action[0].numpy()), STEPS)
    speed = (engine.positions - MODEL.positions)[:, 0].mean() / engine.time
print(f"speed in PyBullet: {speed:.3f}")
