"""Steer a noisy swarm to two rings, and compare the energy with holding each particle to a goal."""

import matplotlib.pyplot as plt
import torch

import torchslice as ts

torch.manual_seed(0)
noise, count = 0.8, 1500
source = 0.4 * torch.randn(count, 2) + torch.tensor([-4.0, 0.0])
radii = 1 + torch.randint(2, (count, 1)) + 0.05 * torch.randn(count, 1)
rings = radii * torch.nn.functional.normalize(torch.randn(count, 2))

path = ts.StochasticRollout(noise=noise, seed=0)(source, rings)

# The same steps under a plan's policy, which undoes the noise of each particle.
policy, x, planned_energy = ts.steer(source, rings).policy(), source, 0.0
for t, step in zip(path.times.tolist(), path.times.diff().tolist(), strict=False):
    u = policy(t, x, step=step)
    x = x + step * u + noise * step**0.5 * torch.randn_like(x)
    planned_energy += step * u.square().sum(1).mean()

figure, ax = plt.subplots(figsize=(8, 4.6), layout="constrained")
ax.scatter(*source.T, s=2, color="0.7")
ax.scatter(*path.final.T, s=2, color="0.25")
ax.plot(path.states[:, :6, 0], path.states[:, :6, 1], linewidth=0.9)
title = f"energy {path.energy:.1f}, against {planned_energy:.1f} with a goal for each particle"
ax.set(title=title, aspect="equal")
figure.savefig("noise.png")
