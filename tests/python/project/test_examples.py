"""Each Python example runs from its command line, at a small size."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from project_files import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def files(tmp_path):
    """Small made-up data in each format."""
    rows = [f"{2 * (i % 2) - 1} 1:{i % 2 + i / 9:.3f} {2 + i % 3}:{i % 5 - 2}" for i in range(30)]
    (tmp_path / "rows").write_text("\n".join(rows))
    robots = "".join(f"{i % 2} {1 + i % 3} 1 {1 + i % 2} 2 {1 + i % 4} 1 id\n" for i in range(12))
    for name in (f"monks-{problem}.{part}" for problem in "123" for part in ("train", "test")):
        (tmp_path / name).write_text(robots)


@pytest.mark.usefixtures("files")
@pytest.mark.filterwarnings("ignore:torchqn.*stopped with status")
@pytest.mark.parametrize(
    ("command", "row"),
    [
        ("function_fit --seeds 1 --iterations 5", "SampledLSR1"),
        ("monk .", "HS+"),
        ("logistic_regression rows --seconds 0.1", "BFGS-H"),
        ("online_least_squares rows --iterations 20", "SBFGS-A"),
        ("noisy_gradients --runs 1 --iterations 5", "heavy ball"),
        ("deep_network --evaluations 4 --seeds 1", "NonlinearCG"),
        ("sine --starts 2 --cost 30", "SampledLSR1, Option II"),
        ("burgers --evaluations 3", "SSBroyden"),
        ("poisson --seconds 0.2", "torchqn.LevenbergMarquardt"),
    ],
)
def test_it_prints_a_table_and_saves_a_plot(run_main, command, row):
    name, *arguments = command.split()
    assert f"| {row} " in run_main(name, *arguments)
    assert Path("plots", f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_the_minibatch_methods_are_compared(run_main):
    arguments = "--steps", 2, "--seeds", 1, "--batches", 4, "--problems", "autoencoder"
    assert "| published settings " in run_main("minibatches", *arguments)


def test_the_inverse_problem_finds_its_coefficient(run_main):
    assert float(run_main("inverse_heat").split()[-1]) == pytest.approx(0.05, rel=1e-3)


@pytest.mark.parametrize("name", ["monk", "logistic_regression", "online_least_squares"])
def test_missing_data_is_named(run_main, name):
    with pytest.raises(SystemExit, match=r"error: nowhere.*: [nN]o "):
        run_main(name, "nowhere")


def test_the_torchrun_script_resumes_under_the_other_wrapper(tmp_path):
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    ]
    script = [ROOT / "examples/python/distributed.py", "--steps=1", f"--checkpoint={tmp_path}"]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    first, second = (
        subprocess.check_output(
            [*launch, *script, f"--wrap={wrap}"], env=environment, text=True, timeout=300
        ).split()
        for wrap in ("ddp", "fsdp")
    )
    assert (first[1], second[1]) == ("20:", "40:")
    assert float(second[-1]) < float(first[-1])


def test_a_pose_graph_is_solved_and_drawn(run_main, data):
    assert "137.91" in run_main("pose_graph", data("graphs/input_M3500_g2o.g2o"))
    assert Path("plots/pose_graph.png").read_bytes().startswith(b"\x89PNG")
