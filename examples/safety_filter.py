"""Put the paper's sliced controller, which knows of no constraint, behind a safety filter."""

import matplotlib.pyplot as plt
import torch

import torchslice as ts
from torchslice.constraints import InputLimit, Obstacle, Separation

torch.manual_seed(0)
start = 0.6 * torch.cartesian_prod(torch.arange(5.0), torch.arange(8.0) - 3.5)
angle = torch.arange(40) * 2 * torch.pi / 40
ring = torch.stack([13 + 3.5 * angle.cos(), 3.5 * angle.sin()], dim=1)
centre, radius, step = torch.tensor([6.0, 0.3]), 1.2, 0.05

controller = ts.SlicedControllerLayer(gain=ts.gains.Constant(20.0), horizon=10.0)
constraints = [InputLimit(2.0), Separation(0.4), Obstacle.ball(centre, radius, clearance=0.2)]
safe = ts.SafetyFilter(None, constraints)  # None is the plant ẋ = u

paths = {}
for name in "alone", "behind the filter":
    states = [start]
    for k in range(200):
        u = controller(k * step, states[-1], ring, step=step)
        if name != "alone":
            u = safe(k * step, states[-1], u, step=step)
        states.append(states[-1] + step * u)
    paths[name] = torch.stack(states)

figure, axes = plt.subplots(1, 2, figsize=(10, 2.9), layout="constrained", sharey=True)
for ax, (name, path) in zip(axes, paths.items(), strict=True):
    least = min(torch.pdist(each).min() for each in path)
    ax.add_patch(plt.Circle(centre.tolist(), radius, color="0.75"))
    ax.plot(path[..., 0], path[..., 1], color="C0", linewidth=0.5)
    ax.scatter(*path[0].T, s=8, color="C1", zorder=3)
    ax.scatter(*path[-1].T, s=8, color="C0", zorder=3)
    ax.set(title=f"{name}: least distance {least:.2f}", aspect="equal")
figure.savefig("safety_filter.png")
