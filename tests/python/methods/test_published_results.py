from functools import partial
from itertools import accumulate

import pytest
import torch
from scipy.io import loadmat
from sklearn.linear_model import LogisticRegression

import burgers
import function_fit
import logistic_regression
import monk
import nist_problems
import noisy_gradients
import sine
import torchqn
from problems import DEFAULTS, over, train
from support.data_files import read_libsvm

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("solver", "least"), [("LBFGS", 45), ("SSBroyden", 50)])
def test_nist_regressions(data, solver, least):
    """The certified values are NIST's. The counts are regression limits, a little below our own."""
    runs = list(nist_problems.runs(data("nist")))
    assert len(runs) == 54
    assert len(runs) - len(nist_problems.unsolved(nist_problems.SOLVERS[solver], runs)) >= least


@pytest.mark.parametrize(
    ("name", "counts", "optimum"),
    [("w8a", (2254, 2506), 0.051187749933), ("ijcnn1.tr", (286, 434), 0.205014532926)],
)
def test_adaptive_bfgs_takes_the_published_iterations(data, name, counts, optimum):
    problem = logistic_regression.Logistic(data(f"libsvm/{name}"))
    for scaling, count in zip((False, True), counts, strict=True):
        trace, is_solved = problem.solve(
            logistic_regression.methods(problem.size, scaling)["BFGS-A"], 600
        )
        assert is_solved
        assert len(trace.losses) == pytest.approx(count, rel=0.03)
        assert trace.losses[-1] / problem.scale == pytest.approx(optimum, abs=1e-12)


@over(DEFAULTS)
def test_defaults_reach_the_optimum_of_heart_scale(data, make):
    path = data("libsvm/heart_scale")
    problem, (features, labels) = logistic_regression.Logistic(path), read_libsvm(path)
    with_constant = torch.cat([features.to_dense(), torch.ones(len(labels), 1)], 1)
    peer = LogisticRegression(fit_intercept=False, solver="newton-cg", tol=1e-10).fit(
        with_constant.numpy(), labels.numpy()
    )
    w = problem.start()
    report = train(make([w], max_iter=5000), lambda: problem.loss(w), 1)
    assert report.converged
    assert report.loss == pytest.approx(problem.loss(torch.tensor(peer.coef_[0])).item(), rel=1e-6)


@pytest.mark.parametrize(("noise", "least"), [(0, 1), (0.5, 0.95)])
def test_mlbfgs_solves_noisy_rosenbrock(noise, least):
    """95% is from Table 2 of Olsson (2025). Its run without noise fails, so 100% is our own."""
    method = partial(torchqn.MLBFGS, history_size=4, beta=0.9)
    assert (
        noisy_gradients.success(method, noisy_gradients.rosenbrock, (-1.2, 1), noise, 60)[0]
        >= least
    )


@pytest.mark.filterwarnings("ignore:torchqn.*stopped with status")
def test_the_median_error_of_naq_on_the_function_fit():
    """A sequential sign test (Wald 1945), since rounding alone can change how a run ends.

    The bound of 0.015 is a regression limit, and not a figure of the thesis.

    With 64% of all runs below the bound, the median of nine would miss it once in five. This misses
    it once in 300, and would pass as rarely if 64% were above.
    """
    errors = (function_fit.Fit(seed).train(torchqn.NAQ, 2000).losses[-1] for seed in range(400))
    leads = accumulate(1 if error < 0.015 else -1 for error in errors)
    assert next((lead for lead in leads if abs(lead) == 10), 0) > 0


@pytest.mark.parametrize(
    ("problem", "norm"),
    [(1, 6.547027893269022e-4), (2, 0.1000029007327362), (3, 5.819564421692255e-3)],
)
def test_the_monk_runs_start_where_the_authors_did(data, problem, norm):
    assert monk.Monk(data("monks"), problem).gradient_norm() == pytest.approx(norm, rel=1e-9)


def test_sampled_sr1_separates_the_classes_of_the_sine_problem():
    """Seed 67 is that of Berahas, Jahani and Takáč (2019). 9 of 10 is a regression limit."""
    assert sine.Sine(sine.FIRST_SEED).loss().item() == pytest.approx(0.7568820772, abs=1e-10)
    method = sine.METHODS["SampledLSR1, Option II"]
    runs = [sine.Sine(sine.FIRST_SEED + start).train(method, 3000) for start in range(10)]
    assert sum(run.accuracy() == 1 for run in runs) >= 9


def test_the_cole_hopf_solution_matches_the_published_one(data):
    published = loadmat(data("burgers/burgers_shock.mat"))
    x, t, solution = burgers.reference()
    torch.testing.assert_close(x[:, :1], torch.tensor(published["x"]))
    torch.testing.assert_close(t[:1].T, torch.tensor(published["t"]))
    torch.testing.assert_close(solution, torch.tensor(published["usol"]), rtol=0, atol=1e-8)
