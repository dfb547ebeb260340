"""The updates as textbooks write them, on explicit matrices: the oracles for the models."""

import math

import torch


def two_loop(pairs, vector, scaling=True):
    alphas = []
    for s, y in reversed(pairs):
        alphas.append(s @ vector / (s @ y))
        vector = vector - alphas[-1] * y
    if scaling and pairs:
        s, y = pairs[-1]
        vector = vector * (s @ y) / (y @ y)
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        vector = vector + (alpha - y @ vector / (s @ y)) * s
    return vector


def bfgs(h, s, y):
    left = torch.eye(len(s)) - torch.outer(s, y) / (s @ y)
    return left @ h @ left.T + torch.outer(s, s) / (s @ y)


def dfp(h, s, y):
    return h - torch.outer(h @ y, h @ y) / (y @ h @ y) + torch.outer(s, s) / (s @ y)


def greenstadt(h, s, y, weight):
    my, r = weight @ y, s - h @ y
    return h + (
        torch.outer(r, my) + torch.outer(my, r) - (y @ r) / (y @ my) * torch.outer(my, my)
    ) / (y @ my)


def sr1(b, s, y):
    r = y - b @ s
    return b + torch.outer(r, r) / (r @ s)


def self_scaled(h, s, y, pick_phi):
    b, big_h = (s @ torch.linalg.solve(h, s) / (s @ y)).item(), (y @ h @ y / (s @ y)).item()
    phi, tau = 1, min(1, 1 / b)
    if pick_phi:
        a = b * big_h - 1
        r = min(1, big_h * (1 - math.sqrt(a / (1 + a))))
        theta = max((r - 1) / a, min(1 / r, (1 - b) / b))
        sigma = 1 + a * theta
        q = abs(sigma) ** (1 / (1 - len(s)))
        phi, tau = (
            (1 - theta) / sigma,
            min(tau * q, sigma) if theta <= 0 else tau * min(q, 1 / theta),
        )
    # torchqn's own addition: the scaled matrix overestimates the pair at most 30 times.
    tau = max(tau, big_h / 30)
    return phi * bfgs(h / tau, s, y) + (1 - phi) * dfp(h / tau, s, y)
