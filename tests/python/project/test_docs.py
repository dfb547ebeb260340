"""The code in the README, the manual and the docstrings runs. test_cpp_programs.py has the C++."""

import doctest
import importlib.util
import os
import re
import subprocess
import sys

import pytest
import torch

import torchqn
from problems import CLASSES
from project_files import PAGES, ROOT, blocks

FRAMEWORKS = ROOT / "docs/how_to/frameworks.md"

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page != FRAMEWORKS],
    ids=lambda page: page.name,
)
def test_a_pages_python_runs_and_its_optimizer_gets_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # As torchrun would set them, for a job of one rank on a free port.
    for name, value in {
        "RANK": "0",
        "WORLD_SIZE": "1",
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": "0",
        "GLOO_SOCKET_IFNAME": "lo",
    }.items():
        monkeypatch.setenv(name, value)
    scope = {}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), scope)
    assert "optimizer" not in scope or scope["optimizer"].report.total_iterations > 0


def run_recipe(package, result, folder):
    """In a process of its own, because the frameworks change torch's default dtype or device."""
    if importlib.util.find_spec(package) is None:
        pytest.skip(f"needs {package}")
    sections = FRAMEWORKS.read_text().split("\n## ")
    (section,) = (own for own in sections if own.lower().startswith(package))
    recipe = [own for own in blocks(FRAMEWORKS, "python") if own in section]
    seeds = "import numpy, torch; numpy.random.seed(0); torch.manual_seed(0)"
    script = "\n".join([seeds, *recipe, f"print('\\n', {result})"])
    environment = {**os.environ, "DDE_BACKEND": "pytorch", "MPLBACKEND": "agg"}
    output = subprocess.check_output(
        [sys.executable, "-c", script], cwd=folder, env=environment, text=True, timeout=300
    )
    return [float(own) for own in output.splitlines()[-1].split()]


@pytest.mark.slow
@pytest.mark.parametrize("package", ["lightning", "neurodiffeq"])
def test_a_frameworks_recipe_reaches_a_small_error(package, tmp_path):
    (error,) = run_recipe(package, "error", tmp_path)
    assert error < 1e-5


@pytest.mark.slow
def test_deepxdes_recipe_reaches_a_small_error_and_keeps_it_with_added_points(tmp_path):
    result = "error, model.train_state.metrics_test[0], len(model.train_state.X_train)"
    error, later_error, points = run_recipe("deepxde", result, tmp_path)
    assert max(error, later_error) < 1e-5
    assert points > 200


@pytest.mark.slow
def test_torchdiffeqs_recipe_finds_the_truth_within_its_error_bars(tmp_path):
    success, deviations = run_recipe("torchdiffeq", "int(result.success), deviations", tmp_path)
    assert success
    assert deviations < 4


def test_points_kept_aside_show_a_poor_fit_and_resampling_helps():
    scope = {}
    exec(blocks(ROOT / "docs/how_to/troubleshooting.md", "python")[0], scope)
    assert scope["losses_aside"][False] > 0.01
    assert scope["losses_aside"][True] < scope["losses_aside"][False] / 5


@each_page
def test_a_pages_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\(([^)#:]+)[)#]", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("documented", [*CLASSES, torchqn.minimize, torchqn.minimize_batch])
def test_a_docstrings_example_is_true(documented):
    example = doctest.DocTestParser().get_doctest(
        documented.__doc__, {"torch": torch, "torchqn": torchqn}, "", None, 0
    )
    result = doctest.DocTestRunner().run(example)
    assert (result.failed, result.attempted > 0) == (0, True)


def test_the_manual_lists_every_option():
    text = (ROOT / "docs/reference/options.md").read_text()
    names = {name for kind in CLASSES for name in torchqn._C.default_options(kind.__name__)}
    assert [name for name in names if f"`{name}`" not in text] == []
