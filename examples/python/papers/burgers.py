"""A physics-informed network for Burgers' equation, u_t + u u_x = (0.01 / pi) u_xx.

On x in [-1, 1] and t in [0, 1], with u(x, 0) = -sin(pi x) and u = 0 at both ends. The form
u = -sin(pi x) + t (1 - x^2) net(x, t) meets those conditions, so the loss is the residual alone.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from statistics import median

import torch
from torch import Tensor

import torchqn
from support import harness, networks

VISCOSITY = 0.01 / math.pi

Method = Callable[..., torch.optim.Optimizer]

METHODS: dict[str, Method] = {
    "torch.optim.LBFGS": partial(torch.optim.LBFGS, line_search_fn="strong_wolfe"),
    "LBFGS": torchqn.LBFGS,
    "BFGS": partial(torchqn.BFGS, shrink=False),
    "self-scaled BFGS": partial(torchqn.BFGS, self_scaling=True),
    "SSBroyden": torchqn.SSBroyden,
}


def cole_hopf(x: Tensor, t: float, viscosity: float) -> Tensor:
    """The exact solution: a weighted mean of the initial values (Cole 1951, Hopf 1950)."""
    # The weights are smooth and die away, so the trapezoid rule converges geometrically.
    z = torch.linspace(-12, 12, 301, dtype=torch.float64)
    angles = math.pi * (x[:, None] - math.sqrt(4 * viscosity * t) * z)
    weights = torch.softmax(-(z**2) - torch.cos(angles) / (2 * math.pi * viscosity), dim=1)
    return -(weights * torch.sin(angles)).sum(1)


@cache
def reference(viscosity: float = VISCOSITY) -> tuple[Tensor, Tensor, Tensor]:
    """x, t and the solution, each on a grid of 256 by 100."""
    x = torch.linspace(-1, 1, 256, dtype=torch.float64)
    t = torch.arange(100, dtype=torch.float64) / 100
    grid_x, grid_t = torch.meshgrid(x, t, indexing="ij")
    return grid_x, grid_t, torch.stack([cole_hopf(x, time, viscosity) for time in t.tolist()], 1)


def residuals(u: Tensor, x: Tensor, t: Tensor, viscosity: float = VISCOSITY) -> Tensor:
    u_x, u_t = torch.autograd.grad(u.sum(), (x, t), create_graph=True)
    (u_xx,) = torch.autograd.grad(u_x.sum(), x, create_graph=True)
    return u_t + u * u_x - viscosity * u_xx


class Burgers:
    def __init__(
        self,
        seed: int = 0,
        device: torch.device | str = "cpu",
        count: int = 4000,
        width: int = 20,
        depth: int = 3,
        batch: int | None = None,
    ) -> None:
        torch.manual_seed(seed)
        self.model = networks.perceptron((2, *[width] * depth, 1), glorot=True).double().to(device)
        points = torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(
            count, dtype=torch.float64
        )
        x = 2 * points[:, 0] - 1
        # Half of the points go where the shock forms.
        x[count // 2 :] *= 0.1
        self._x = x.to(device).requires_grad_()
        self._t = points[:, 1].contiguous().to(device).requires_grad_()
        self._batch = batch

    def solution(self, x: Tensor, t: Tensor) -> Tensor:
        return (
            -torch.sin(math.pi * x) + t * (1 - x**2) * self.model(torch.stack([x, t], -1))[..., 0]
        )

    def loss(self) -> Tensor:
        x, t = networks.minibatch(self._batch, self._x, self._t)
        return residuals(self.solution(x, t), x, t).square().mean()

    @torch.no_grad()
    def on_grid(self) -> Tensor:
        x, t, _ = reference()
        return self.solution(x.to(self._x.device), t.to(self._x.device)).cpu()

    def error(self) -> float:
        """Relative, in the L2 norm."""
        exact = reference()[2]
        return float((self.on_grid() - exact).norm() / exact.norm())

    def train(self, method: Method, evaluations: int, label: str = "") -> list[tuple[float, float]]:
        """Seconds and errors along the way. The last is that of the final parameters."""
        course = []

        def watch(trace: harness.Trace) -> None:
            if len(trace.losses) % 100 == 1:
                course.append((trace.seconds[-1], self.error()))
                harness.progress(
                    f"{label}: evaluation {len(trace.losses)}, error {course[-1][1]:.2e}"
                )

        limits = {"max_iter": evaluations, "max_eval": evaluations}
        optimizer = method(self.model.parameters(), **limits, tolerance_grad=0, tolerance_change=0)
        trace = harness.trace_evaluations(optimizer, self.loss, watch=watch)
        return [*course, (trace.seconds[-1], self.error())]


def as_problem(seed: int, device: networks.Device = "cpu", **sizes: int) -> networks.Problem:
    own = Burgers(seed, device, **sizes)
    return networks.Problem([*own.model.parameters()], own.loss, own.error)


def main() -> None:
    parser = harness.command_line(__doc__)
    parser.add_argument("--evaluations", type=harness.count, default=3000, help="for each run")
    parser.add_argument("--seeds", type=harness.count, default=1, help="runs of each method")
    usual = ["torch.optim.LBFGS", "SSBroyden"]
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=usual, help="to compare")
    arguments = parser.parse_args()

    rows = []
    with harness.figure(arguments.plots, "burgers", 3) as (field, section, errors):
        x, t, exact = reference()
        for index, name in enumerate(arguments.methods):
            finals = []
            for seed in range(arguments.seeds):
                problem = Burgers(seed, arguments.device)
                course = problem.train(METHODS[name], arguments.evaluations, f"{name}, seed {seed}")
                errors.semilogy(
                    *zip(*course, strict=True), f"C{index}-", label=None if seed else name
                )
                finals.append((*course[-1], problem.loss().item()))
            seconds, final_errors, losses = zip(*finals, strict=True)
            spreads = map(harness.median_and_worst, (losses, final_errors))
            rows.append((name, *spreads, round(median(seconds))))
            section.plot(x[:, 0], problem.on_grid()[:, 75], label=name)
        section.plot(x[:, 0], exact[:, 75], "k:", label="Cole-Hopf")
        section.set(xlabel="x", title="u at t = 0.75")
        field.figure.colorbar(field.pcolormesh(t, x, problem.on_grid(), cmap="RdBu_r"))
        field.set(xlabel="t", ylabel="x", title=f"u from {name}")
        errors.set(xlabel="seconds", title="relative L2 error")
        harness.print_table(("optimizer", "loss (worst)", "error (worst)", "seconds"), rows)


if __name__ == "__main__":
    harness.run(main)
