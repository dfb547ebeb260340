"""Trains the examples' networks on the CPU and on a device, and compares the losses.

Its arguments are the device, and the program that examples/cpp/deep_network.cpp compiles to.
"""

import math
import re
import subprocess
import sys
import tempfile
import traceback
import warnings
from functools import cache, partial

import deep_network
import poisson
from support import equations, harness
from support.digits import Digits

# As the examples name them, in Python and in C++.
MAIN_METHODS = (
    "MLBFGS",
    "StochasticMLBFGS",
    "SampledLBFGS, Option II",
    "SampledLSR1, Option II",
    "NAQ",
    "LBFGS, adaptive step",
)
EVALUATIONS = 1000
POISSON_EVALUATIONS = {"torchqn.SSBroyden": 500, "torchqn.LevenbergMarquardt": 150}
# Rounding and other random samples send a run down another path. It must still lower the loss by
# this share of the CPU's decades, and the CPU's run by at least the second factor.
LEAST_SHARE = 0.7
LEAST_FALL = 1.1
# The warning of a device on which our kernels cannot run.
FALLBACK = "portable operators"


def in_python(name, device):
    """The first loss and the last, as for the two below."""
    method = next(own for label, own in deep_network.METHODS.items() if label.startswith(name))
    digits = Digits.create(device)
    first = digits.loss().item()
    trace, _ = deep_network.train(method, digits, EVALUATIONS)
    return first, trace.losses[-1]


@cache
def output_of(program, device):
    with tempfile.TemporaryDirectory() as folder:
        command = [program, "--device", device, "--evaluations", str(EVALUATIONS)]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if result.returncode != 0 or FALLBACK in result.stderr:
        raise RuntimeError(f"{program} ended with {result.returncode}:\n{result.stderr}")
    return result.stdout


def in_cpp(program, name, device):
    output = output_of(program, device)
    first = re.search(r"The loss starts at (\S+)", output)
    last = re.search(rf"^{name}(?:, lr \S+)? +(\S+)", output, re.MULTILINE)
    return float(first[1]), float(last[1])


def poisson_demo(name, device):
    problem = equations.poisson(0, device)
    first = problem.loss().item()
    optimizer = poisson.METHODS[name](problem.params)
    return first, harness.trace_step(optimizer, problem.loss, POISSON_EVALUATIONS[name]).losses[-1]


def is_as_good(first, on_cpu, on_device):
    if not (0 < on_cpu < first / LEAST_FALL and 0 < on_device < first):
        return False
    return math.log(first / on_device) >= LEAST_SHARE * math.log(first / on_cpu)


def row_of(run, device):
    try:
        first, on_cpu = run("cpu")
        on_device = on_cpu if device == "cpu" else run(device)[1]
    except Exception:
        traceback.print_exc()
        return "", "", "", "FAILED"
    result = "ok" if is_as_good(first, on_cpu, on_device) else "FAILED"
    return first, on_cpu, "not run" if device == "cpu" else on_device, result


def main(device, program):
    warnings.filterwarnings("error", f".*{FALLBACK}")
    runs = {
        **{f"Python: {name}": partial(in_python, name) for name in MAIN_METHODS},
        **{f"C++: {name}": partial(in_cpp, program, name) for name in MAIN_METHODS},
        **{f"Poisson: {name}": partial(poisson_demo, name) for name in POISSON_EVALUATIONS},
    }
    rows = []
    for name, run in runs.items():
        harness.progress(name)
        rows.append((name, *row_of(run, device)))
    harness.print_table(("run", "first loss", "on the CPU", "on CUDA", "result"), rows)
    failed = [name for name, *_, result in rows if result != "ok"]
    outcome = "lower the loss" if device == "cpu" else "reach the CPU's losses"
    print(f"{len(rows) - len(failed)} of {len(rows)} runs {outcome}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
