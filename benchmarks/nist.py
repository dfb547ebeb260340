"""The 27 nonlinear regression problems of NIST's Statistical Reference Datasets, two starts each.

A run is solved if every parameter has four correct digits after at most 5,000 evaluations.
"""

import torch

import measuring  # noqa: F401

# isort: split
from nist_problems import SOLVERS, fit_with_deviations, runs, unsolved
from support import harness


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    harness.add_data_argument(parser, "folder", "with Misra1a.dat and the like", "nist")
    problems = list(runs(parser.parse_args().folder))
    torch.set_num_threads(1)
    rows = []
    for name, solver in SOLVERS.items():
        harness.progress(name)
        failed = unsolved(solver, problems)
        rows.append(
            (name, len(problems) - len(failed), " ".join(failed) if len(failed) < 10 else "")
        )
    harness.print_table(("solver", f"solved of {len(problems)}", "not solved"), rows)
    inexact = [
        run.name
        for run in problems
        if not fit_with_deviations(run)[1].allclose(run.certified_deviations, rtol=1e-3, atol=0)
    ]
    print("\nStandard deviations with fewer than three correct digits:", *inexact or ["none"])


if __name__ == "__main__":
    harness.run(main)
