"""L-BFGS from torch.ops.torchqn alone: unit steps on a quadratic whose minimum is at 1.

It uses the compact form of the model. The optimizers update `gram` from the second column of
`store_pair` instead of computing it again.
"""

import torch

import torchqn  # noqa: F401  It registers the operators.


def solve(curvatures: torch.Tensor, iterations: int) -> torch.Tensor:
    x = torch.zeros_like(curvatures)
    g = curvatures * (x - 1)
    direction = -g
    rows: list[torch.Tensor] = []
    for _ in range(iterations):
        s, y, x = x, g, torch.empty_like(x)
        torch.ops.torchqn.advance(x, torch.jit.annotate(list[torch.Tensor], []), s, direction, 1.0)
        g = curvatures * (x - 1)
        rows = rows[-18:]
        with_g = torch.ops.torchqn.store_pair(s, y, x, g, rows)[:, :1]
        rows.extend([s, y])
        gram = torch.ops.torchqn.dots(rows, rows)
        r, yy = gram[::2, 1::2].triu(), gram[1::2, 1::2]
        gamma = r[-1, -1] / yy[-1, -1]
        a = torch.linalg.solve_triangular(r, with_g[::2], upper=True)
        rest = r.diag()[:, None] * a + gamma * (yy @ a - with_g[1::2])
        b = torch.linalg.solve_triangular(r.T, rest, upper=False)
        weights = torch.cat([gamma[None], torch.cat([b, -gamma * a], 1).flatten()])
        torch.ops.torchqn.combine(direction, g, rows, -weights)
    return x


if __name__ == "__main__":
    print(solve(torch.linspace(0.5, 2, 1000, dtype=torch.float64), 12))
