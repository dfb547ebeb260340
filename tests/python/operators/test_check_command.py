"""``python -m torchqn check``, and through its cases, the operators on each device."""

import os
import subprocess
import sys

import pytest
import torch

from torchqn import __main__ as program
from torchqn._check import command, operators


def assert_right(name, cases):
    for case in cases:
        assert operators.roundings(name, case) <= operators.MOST_ROUNDINGS, case


each_operator = pytest.mark.parametrize("name", operators.CHECKS)


@each_operator
def test_an_operator_is_right_around_every_boundary_and_unaligned(name, device):
    assert_right(name, operators.cases(device))


@each_operator
@pytest.mark.cuda
def test_an_operator_runs_on_the_current_stream(name):
    with torch.cuda.stream(torch.cuda.Stream()):
        assert_right(name, operators.cases(torch.device("cuda"), (operators.LONG,)))


@each_operator
@pytest.mark.cuda
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="there is no second CUDA device")
def test_an_operator_runs_on_a_device_that_is_not_the_current_one(name):
    assert_right(name, operators.cases(torch.device("cuda", 1), (33, 2049)))
    assert torch.cuda.current_device() == 0


def test_every_operator_is_checked():
    names = torch._C._dispatch_get_all_op_names()
    assert {f"torchqn::{name}" for name in operators.CHECKS} == {
        name for name in names if name.startswith("torchqn::")
    }


@pytest.mark.filterwarnings("ignore:(?s).*Overriding a previously registered kernel")
def test_the_command_fails_on_a_wrong_kernel_and_names_it(capsys, monkeypatch):
    def drops_the_last_element(matrix, vector):
        return matrix[:, :-1] @ vector[:-1]

    monkeypatch.setattr(operators, "LENGTHS", (5,))
    monkeypatch.setattr(operators, "LONG", 100)
    monkeypatch.setattr(command, "_speed", lambda *_: iter(()))
    with torch.library._scoped_library("torchqn", "IMPL") as library:
        library.impl("dense_product", drops_the_last_element, "CPU")
        assert program.main(["check"]) == 1
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if line[:1] == "|"]
    results = {row[1].strip(): row[2].strip() for row in rows}
    assert (results["dense_product"], results["dots"], results["LBFGS"]) == ("WRONG", "ok", "ok")


def test_a_device_that_is_not_there_is_named(capsys):
    with pytest.raises(SystemExit):
        program.main(["check", "--device", "cuda:99"])
    assert "cannot use 'cuda:99'" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_passes_under_torchrun(tmp_path):
    # Its long vectors and its timings take most of a minute, and involve no other rank.
    script = tmp_path / "short_check.py"
    script.write_text(
        "import runpy\n"
        "from torchqn._check import command, operators\n"
        "operators.LENGTHS, operators.LONG = (5,), 5000\n"
        "whole = command._speed\n"
        "command._speed = lambda size, device: whole(min(size, 1000), device)\n"
        "runpy.run_module('torchqn', run_name='__main__')\n"
    )
    options = (
        "--nproc-per-node=2 --rdzv-backend=c10d --rdzv-endpoint=127.0.0.1:0 --local-addr=127.0.0.1"
    )
    output = subprocess.check_output(
        [sys.executable, "-m", "torch.distributed.run", *options.split(), script, "check"],
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo"},
        text=True,
        timeout=600,
    )
    assert "| LBFGS, on 2 ranks " in output
    assert output.endswith("All results are right.\n")
