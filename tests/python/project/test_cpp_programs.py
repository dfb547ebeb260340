"""Runs the programs of tests/programs, and the other ways to use the library from C++."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchqn
from project_files import RELEASES, ROOT, blocks

pytestmark = [
    pytest.mark.skipif(not shutil.which("cmake"), reason="needs cmake"),
    pytest.mark.slow,
    pytest.mark.xdist_group("programs"),
]


def run(*command, cwd=None):
    result = subprocess.run(
        list(map(str, command)), cwd=cwd, capture_output=True, text=True, timeout=900, check=False
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    """The folder in which `make test` has built them, or else a new build."""
    if built := os.environ.get("TORCHQN_PROGRAMS"):
        return Path(built)
    folder = tmp_path_factory.mktemp("programs")
    prefixes = f"{torchqn.cmake_prefix_path};{torch.utils.cmake_prefix_path}"
    run("cmake", "-S", ROOT / "tests/programs", "-B", folder, f"-DCMAKE_PREFIX_PATH={prefixes}")
    run("cmake", "--build", folder, "--parallel", 2)
    return folder


def test_the_manuals_code_runs(programs, tmp_path):
    assert "Converged" in run(programs / "manual", cwd=tmp_path)


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_a_program_written_against_a_release_passes(programs, release):
    assert run(programs / release.name) == "passed\n"


def test_stochastic_gauss_newton_fits_a_stream(programs):
    assert float(run(programs / "minibatch_regression").split()[-1]) < 0.01


def monk_losses(output):
    return [float(line.split()[2]) for line in output.splitlines()[1:]]


def test_monk_reaches_the_known_minima(programs, data):
    losses = monk_losses(run(programs / "monk", data("monks")))
    assert all(
        loss <= most
        for loss, most in zip(losses, [0.031, 0.031, 0.030, 0.030, 0.040, 0.040], strict=True)
    ), losses


def test_monk_runs_from_the_rules_and_names_a_bad_file(programs, tmp_path):
    # A constant has a loss of about 0.25.
    assert max(monk_losses(run(programs / "monk"))) < 0.06
    (tmp_path / "monks-1.train").write_text("1 1 1 1 1 1 1 a\n1 1 1 3 1 1 1 b\n")
    result = subprocess.run(
        [programs / "monk", tmp_path], capture_output=True, text=True, check=False
    )
    assert result.returncode == 1
    assert "monks-1.train, line 2: expected" in result.stderr


@pytest.mark.parametrize(
    ("name", "limit"), [("function_fit", "--iterations"), ("deep_network", "--evaluations")]
)
def test_the_comparisons_print_a_table_and_save_a_plot(programs, name, limit, tmp_path):
    assert "SampledLSR1" in run(programs / name, limit, 30, cwd=tmp_path)
    assert (tmp_path / "plots" / f"{name}.svg").read_text().count("<polyline") >= 10


def test_the_sine_example_counts_separations_and_draws_them(programs, tmp_path):
    output = run(programs / "sine", "--starts", 2, "--cost", 1500, cwd=tmp_path)
    name, separated, _ = output.splitlines()[1].split()
    assert (name, int(separated) > 0) == ("SampledLSR1", True)
    assert (tmp_path / "plots/sine.svg").read_text().count("<circle") == 3 * (100 + 2)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_torchscript_model_from_python_is_trained_and_saved(programs, tmp_path):
    run(sys.executable, ROOT / "examples/python/export_torchscript.py", tmp_path / "model.pt")
    run(programs / "torchscript", tmp_path / "model.pt", tmp_path / "trained.pt")
    x = torch.linspace(-1, 1, 50)[:, None]
    torch.testing.assert_close(
        torch.jit.load(tmp_path / "trained.pt")(x), torch.sin(3 * x), rtol=0, atol=0.02
    )


def test_several_ranks_follow_one_process(programs):
    assert float(run(programs / "distributed", "--ranks", 3).split()[-1]) < 1e-8


def test_add_subdirectory_offers_the_target_without_python(tmp_path):
    (tmp_path / "main.cpp").write_text("int main() {}")
    (tmp_path / "CMakeLists.txt").write_text(f"""
        cmake_minimum_required(VERSION 3.22)
        project(consumer LANGUAGES CXX)
        add_subdirectory("{ROOT}" torchqn)
        add_executable(main main.cpp)
        target_link_libraries(main PRIVATE torchqn::torchqn)
    """)
    run(
        "cmake",
        "-S",
        tmp_path,
        "-B",
        tmp_path / "build",
        f"-DTORCH_ROOT={torch.__path__[0]}",
        "-DTORCHQN_CUDA=OFF",
    )
    assert "Python" not in (tmp_path / "build" / "CMakeCache.txt").read_text().replace(
        "the Python extension", ""
    )


def assert_compiles(path):
    torch_headers = Path(torch.__path__[0], "include")
    folders = (
        path.parent,
        ROOT / "include",
        ROOT / "csrc",
        torch_headers,
        torch_headers / "torch/csrc/api/include",
    )
    assert run("c++", "-std=c++20", "-fsyntax-only", *(f"-I{own}" for own in folders), path) == ""


def test_the_new_method_in_contributing_is_complete(tmp_path):
    source, header = blocks(ROOT / "CONTRIBUTING.md", r"c\+\+")[:2]
    (tmp_path / "torchqn").mkdir()
    (tmp_path / "torchqn" / "averaged_naq.h").write_text(header)
    (tmp_path / "method.cpp").write_text(source + "torchqn::AveragedNAQ optimizer({at::Tensor()});")
    assert_compiles(tmp_path / "method.cpp")


def test_the_new_rule_in_contributing_is_complete(tmp_path):
    source, line = blocks(ROOT / "CONTRIBUTING.md", r"c\+\+")[2:]
    table = f"using namespace torchqn::detail; constexpr TableEntry kTable[] = {{{line}}};"
    (tmp_path / "rule.cpp").write_text(source + table)
    assert_compiles(tmp_path / "rule.cpp")
