"""Each differentiable entry of torch's own table of operations, inside a fit.

One step is compared with that of the dense Jacobian. It takes a seeded sample, or with --all the
whole table. Importing that table changes torch's global settings, so this is a program of its own.
"""

import random
import sys
import warnings
from itertools import product

import torch
from torch.testing._internal.common_methods_invocations import op_db
from torch.utils._pytree import tree_leaves

import torchqn
from dense_steps import dense_jacobian, dense_step
from fits import noise

# These have failed in a batch of backward passes.
ALWAYS = {"addr", "cross", "index_add", "select_scatter", "nn.functional.embedding_bag"}
# These round the gradients that pass through them.
CASTS = {"bfloat16": 2**-7, "half": 2**-10, "chalf": 2**-10}


def entries():
    found = [own for own in op_db if torch.float64 in own.supported_backward_dtypes("cpu")]
    if "--all" in sys.argv:
        return found
    return [own for own in found if own.name in ALWAYS] + random.Random(0).sample(found, 24)


def as_function(entry, sample, in_place):
    """Of its first tensor, which it returns too. The others stay as they are."""
    is_list = isinstance(sample.input, list | tuple)
    first = sample.input[0] if is_list else sample.input

    def function(values):
        # Some operations draw random numbers.
        torch.manual_seed(0)
        own = torch.stack([values, values])[1] if in_place else values
        own = [own, *sample.input[1:]] if is_list else own
        output = (entry.inplace_variant if in_place else entry)(own, *sample.args, **sample.kwargs)
        outputs = [own for own in tree_leaves(output) if getattr(own, "requires_grad", False)]
        outputs = [own.to_dense() for own in outputs]
        real = [
            torch.view_as_real(own.resolve_conj()) if own.is_complex() else own for own in outputs
        ]
        return torch.cat([own.double().flatten() for own in real])

    return function, first.detach().clone(memory_format=torch.contiguous_format)


def usable_function(entry, in_place):
    """From the first sample of moderate size for which autograd itself has a Jacobian."""
    for sample in entry.sample_inputs("cpu", torch.float64, requires_grad=False):
        try:
            function, start = as_function(entry, sample, in_place)
            if not 1 < start.numel() <= 200 or not start.is_floating_point():
                continue
            x = start.clone().requires_grad_()
            if not 0 < function(x).numel() <= 400:
                continue
            values, jacobian = dense_jacobian([x], lambda f=function, x=x: [f(x)])
        except Exception:
            continue
        # Otherwise the step would be mostly rounding.
        if values.abs().max() < 1e6 and 1e-3 < jacobian.abs().max() < 1e6:
            return function, start
    return None, None


def residuals_of(function, start, behind_layer):
    """A function of flat parameters, their start, and more residuals than there are of those."""
    inputs = noise((start.numel(), 3))

    def argument(p):
        # The layer's output is zero at the start, where the sample is valid.
        moved = (inputs @ p.view(2, 3).T).tanh().sum(1) if behind_layer else p
        return start + moved.view_as(start)

    first = torch.zeros(6 if behind_layer else start.numel())
    target = function(argument(first.clone().requires_grad_())).detach()
    target = target + noise(len(target), 1e-3, seed=1)

    def residuals(p):
        values = function(argument(p)) - target
        return torch.cat([values, values.repeat(1 + len(p) // len(values)) / 2, 0.1 * p.sin()])

    return residuals, first


class TrialFoundError(Exception):
    """Ends a fit at the expected trial, which a kink or the edge of a domain might get rejected."""


def assert_tries(expected_near, tolerance, fit, function):
    distances = []

    def watched(p):
        expected = expected_near(p.detach())
        distances.append(((p - expected).norm() / expected.norm()).item())
        if distances[-1] < tolerance:
            raise TrialFoundError
        return function(p)

    try:
        result = fit(watched)
    except TrialFoundError:
        return
    raise AssertionError(f"the nearest trial is off by {min(distances):.1e}: {result}")


def check_alone(residuals, first, tolerance):
    p = first.clone().requires_grad_()
    options = {"max_iter": 1, "initial_damping": 0.01, "scaling": False}
    step = dense_step([p], lambda: [residuals(p)])
    assert_tries(
        lambda _: step,
        tolerance,
        lambda function: torchqn.minimize(function, first, "LevenbergMarquardt", **options).status,
        residuals,
    )


def check_in_batch(residuals, first, tolerance):
    p = first.clone().requires_grad_()
    values, jacobian = dense_jacobian([p], lambda: [residuals(p)])
    matrix, slopes = jacobian.T @ jacobian, jacobian.T @ values

    def step_near(trials):
        """A batch takes whatever damping keeps its step within a radius, so the trial shows it."""
        pull = matrix.diag() * trials[0]
        damping = (-pull @ (matrix @ trials[0] + slopes) / (pull @ pull)).nan_to_num().clamp_min(0)
        return -torch.linalg.solve(matrix + damping * matrix.diag().diag(), slopes).expand(2, -1)

    options = {"method": "LevenbergMarquardt", "max_iter": 1, "fixed_shapes": True}
    assert_tries(
        step_near,
        tolerance,
        lambda function: torchqn.minimize_batch(function, first.repeat(2, 1), **options).status,
        lambda x: torch.stack([residuals(x[0]), 2 * residuals(x[1])]),
    )


def main():
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    counts, failures = {False: 0, True: 0}, 0
    for entry in entries():
        for in_place in (False, True) if entry.inplace_variant else (False,):
            function, start = usable_function(entry, in_place)
            if function is None:
                continue
            counts[in_place] += 1
            for behind_layer, check in product((False, True), (check_alone, check_in_batch)):
                try:
                    check(*residuals_of(function, start, behind_layer), CASTS.get(entry.name, 1e-6))
                except Exception as error:
                    failures += 1
                    print(entry.full_name, f"{in_place=} {behind_layer=}", check.__name__, error)
    print(f"{counts[False]} operations and {counts[True]} in place, with {failures} failures")
    return failures > 0 or 0 in counts.values()


if __name__ == "__main__":
    sys.exit(main())
