"""SSBroyden's own time for an iteration beside SciPy's BFGS, on the quadratic of iteration.py."""

from typing import Any

import torch
from scipy.optimize import minimize

from iteration import Case, Quadratic

# isort: split
import torchqn
from support import harness

ITERATIONS = 40


def ours(problem: Quadratic) -> float:
    optimizer = torchqn.SSBroyden(
        problem.params, max_iter=ITERATIONS, tolerance_grad=0, tolerance_change=0
    )
    optimizer.step(problem.closure)
    return problem.seconds(optimizer.report.iterations)


def scipys(problem: Quadratic) -> float:
    def function(x: Any) -> tuple[float, Any]:
        return problem.evaluate(torch.from_numpy(x)).item(), problem.gradient.numpy().copy()

    options = {"maxiter": ITERATIONS, "gtol": 0}
    return problem.seconds(
        minimize(function, problem.x.detach().numpy(), jac=True, method="BFGS", options=options).nit
    )


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument(
        "-n", type=harness.count, nargs="+", default=[100, 1000], help="numbers of parameters"
    )
    rows = []
    for n in parser.parse_args().n:
        own, peer = (
            run(Quadratic(Case(n, 0, torch.float64, 1, torch.device("cpu"))))
            for run in (ours, scipys)
        )
        rows.append((n, round(own * 1e6), round(peer * 1e6), f"{peer / own:.1f}"))
    harness.print_table(("n", "SSBroyden, us", "SciPy's BFGS, us", "ratio"), rows)


if __name__ == "__main__":
    harness.run(main)
