import copy
import ctypes
import math
import os
import random
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchqn
from problems import DEFAULTS, Bowl, bowl, flat, gradient, over, rosenbrock, train

RULES = [None, "armijo", "wolfe", "strong_wolfe", "exact", "adaptive", "hybrid"]
LAYOUTS = [[(4,)], [(2, 2), (), (0,)], [(1,), (3, 1), (1,)]]


class InjectedError(Exception):
    pass


class Faulty:
    """A scaled loss that goes wrong at one evaluation."""

    def __init__(self, choose):
        self.params = Bowl(
            choose.choice(LAYOUTS), choose.choice([torch.float32, torch.float64])
        ).params
        if choose.random() < 0.5:
            self.params[0] = self.params[0].detach().t().requires_grad_()
        self.function, self.scale = (
            choose.choice([bowl, rosenbrock]),
            10.0 ** choose.randint(-12, 12),
        )
        self.fault = choose.choice([math.nan, math.inf, -math.inf, "gradient", InjectedError])
        self.countdown = choose.randrange(25)

    def exact(self, x):
        return self.scale * self.function(x)

    def __call__(self):
        x = torch.cat([param.flatten() for param in self.params])
        self.countdown -= 1
        if self.countdown != -1:
            return self.exact(x)
        if self.fault is InjectedError:
            raise InjectedError
        return self.exact(x) + ((0 * x).sqrt().sum() if self.fault == "gradient" else self.fault)


def step_through_faults(optimizer, problem):
    try:
        optimizer.step(problem)
    except InjectedError:
        return None
    return optimizer.report


@pytest.mark.filterwarnings("ignore:torchqn.*stopped with status")
@over(DEFAULTS)
@pytest.mark.slow
def test_properties_hold_with_a_fault_at_a_random_evaluation(make):
    for seed in range(int(os.environ.get("TORCHQN_PROPERTY_SEEDS", "25"))):
        choose = random.Random(f"{make.__name__} {seed}")
        problem = Faulty(choose)
        options = {
            "max_iter": choose.randint(1, 6),
            "hvp": choose.choice(["auto", "finite_difference"]),
        }
        if "line_search_fn" in make(problem.params).defaults:
            options["line_search_fn"] = choose.choice(RULES)
        is_searched = options.get("line_search_fn", "trust region") is not None
        rounding = max(4 * torch.finfo(problem.params[0].dtype).eps, 1e-12)
        optimizer = make(problem.params, **options)
        for step in range(8):
            if step == 2:
                twin_problem, twin = copy.deepcopy((problem, optimizer))
            start = flat(problem.params)
            report = step_through_faults(optimizer, problem)
            x = flat(problem.params)
            loss, slope = problem.exact(x).item(), gradient(problem.exact, x).abs().max().item()
            assert x.isfinite().all(), seed
            assert not is_searched or loss <= problem.exact(start) * (1 + rounding) ** 12, seed
            if report is not None and report.status == "non_finite":
                assert report.iterations > 0 or torch.equal(x, start), seed
            elif report is not None:
                assert report.loss == loss, seed
                assert report.grad_norm == pytest.approx(
                    slope, rel=1e-3, abs=1e-5 * problem.scale
                ), seed
                assert report.status != "max_iter" or report.iterations == options["max_iter"], seed
                assert report.status != "line_search_failed", seed
                assert not (report.converged and is_searched) or slope < 0.01 * problem.scale, seed
        for _ in range(6):
            step_through_faults(twin, twin_problem)
        assert torch.equal(flat(twin_problem.params), x), seed


@pytest.mark.parametrize(
    "misuse",
    [
        lambda own: own.step(lambda: 0),
        lambda own: own.reset(),
        lambda own: own.state_dict(),
        lambda own: own.spectrum(),
    ],
)
def test_an_optimizer_cannot_be_used_from_its_own_closure(misuse):
    problem = Bowl()
    optimizer = torchqn.LBFGS(problem.params)
    with pytest.raises(RuntimeError, match=r"inside this optimizer's own step\(\)"):
        optimizer.step(lambda: misuse(optimizer))
    assert train(optimizer, problem).converged


def test_a_second_thread_is_kept_out_of_a_busy_optimizer():
    problem = Bowl()
    optimizer = torchqn.LBFGS(problem.params)
    with ThreadPoolExecutor() as pool, pytest.raises(RuntimeError, match="another thread"):
        optimizer.step(lambda: pool.submit(optimizer.step, problem).result())


def test_two_optimizers_on_two_threads_do_not_disturb_each_other():
    def solve(seed):
        problem = Bowl([(40_000,)])
        train(
            torchqn.SampledLBFGS(
                problem.params, seed=seed, history_size=2, pairs="hvp", max_iter=5
            ),
            problem,
            2,
        )
        return flat(problem.params).tolist()

    with ThreadPoolExecutor(2, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        assert list(pool.map(solve, (1, 2))) == [solve(1), solve(2)]


@pytest.mark.parametrize(("kind", "size"), [(torchqn.GradientDescent, 50), (torchqn.Newton, 6000)])
def test_ctrl_c_stops_a_long_step_at_an_accepted_point(kind, size):
    x = torch.full((size,), -1.2, dtype=torch.float64, requires_grad=True)
    accepted = [x.detach().clone()]
    optimizer = kind(
        [x],
        max_iter=10**9,
        tolerance_grad=0,
        tolerance_change=0,
        callback=lambda _: accepted.append(x.detach().clone()),
    )
    timer = threading.Timer(0.2, signal.raise_signal, [signal.SIGINT])
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        optimizer.step(lambda: rosenbrock(x))
    signal.signal(signal.SIGINT, usual)
    assert optimizer.report.hvps < size, "Newton did not wait for its whole Hessian"
    assert optimizer.report.loss == rosenbrock(x) <= rosenbrock(accepted[-1])


# glibc counts the bytes in use exactly, so a small leak shows long before it would fill a page.
GROWTH = """
import ctypes, torch, torchqn
class Heap(ctypes.Structure):
    _fields_ = [("counts", ctypes.c_size_t * 10)]
mallinfo2 = ctypes.CDLL(None).mallinfo2
mallinfo2.restype = Heap
def allocated():
    _, _, _, _, mapped, _, _, in_use, _, _ = mallinfo2().counts
    return mapped + in_use
x = torch.zeros(8, requires_grad=True)
target = torch.empty(8)
optimizer = torchqn.LBFGS([x], 1, 1, history_size=3, line_search_fn="exact", callback=id)
def growth(steps, lose):
    before = allocated()
    for _ in range(steps):
        target.normal_()
        optimizer.step(lambda: torch.nn.functional.mse_loss(x, target))
        lose()
    return (allocated() - before) // steps
growth(1000, int)
print(growth(8000, int), growth(1000, lambda: ctypes.pythonapi.PyMem_Malloc(1)))
print(optimizer.report.total_hvps)
"""


@pytest.mark.skipif(not hasattr(ctypes.CDLL(None), "mallinfo2"), reason="needs glibc 2.33")
@pytest.mark.slow
def test_memory_stays_flat_over_many_steps_with_hessian_products():
    environment = {**os.environ, "PYTHONMALLOC": "malloc"}
    output = subprocess.check_output([sys.executable, "-c", GROWTH], env=environment)
    bytes_per_step, with_smallest_leak, products = map(int, output.split())
    assert products == 10_000
    assert bytes_per_step < 16 <= with_smallest_leak
