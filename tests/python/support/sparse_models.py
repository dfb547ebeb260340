"""Small sparse fits: one for the sparse factorisation, and one for the elimination of blocks."""

import torch

from support.sparse_problems import SparseProblem


def picks(size, count=None):
    return torch.randint(size, (count or size,))


def chain(n=300, dense_rows=0, device="cpu"):
    """Poses in a row, with some links across."""
    x = torch.randn(n, 2).mul(0.1).to(device, torch.float64).requires_grad_()
    first = torch.cat([torch.arange(n - 1), picks(n, n // 3), torch.arange(n - 2)]).to(device)
    second = torch.cat([torch.arange(1, n), picks(n, n // 3), torch.arange(2, n)]).to(device)
    data = 0.3 * torch.randn(len(first), 2).to(device)
    weights = torch.randn(dense_rows, 2 * n).to(x)

    def residuals():
        links = (x[first] - x[second]).sinh() + 0.1 * (x[first] - x[second]).flip(1) - data
        return torch.cat([links.flatten(), weights @ x.flatten() if dense_rows else x[0] - 1])

    return SparseProblem([x], residuals)


def shared_rate(n=260, device="cpu", dtype=torch.float64):
    times = torch.linspace(0, 3, 6).to(device, dtype)
    noise = 0.02 * torch.randn(n, 6).to(device, dtype)
    data = (1 + torch.rand(n, 1).to(device, dtype)) * (-times).exp() + noise
    rate, heights, offsets = (
        own.to(device, dtype).requires_grad_()
        for own in (torch.tensor(0.6), torch.zeros(n, 1), torch.zeros(n, 1))
    )
    return SparseProblem(
        [rate, heights, offsets], lambda: heights * (-rate * times).exp() + offsets - data
    )
