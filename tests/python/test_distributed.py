"""Runs distributed_scenarios.py on Gloo, once for each number of ranks."""

import json
import os
import subprocess
import sys
from functools import cache

import pytest

import distributed_scenarios


@pytest.fixture(scope="module")
def outcomes_with(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")

    @cache
    def run(ranks):
        if ranks in (1, 3):
            run(2)
        command = [sys.executable, distributed_scenarios.__file__]
        environment = {
            **os.environ,
            "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        }
        processes = [
            subprocess.Popen([*command, str(rank), str(ranks), folder], env=environment)
            for rank in range(ranks)
        ]
        try:
            for process in processes:
                process.wait(timeout=600)
        finally:
            for process in processes:
                process.kill()
        return [
            json.loads((folder / f"outcomes-{ranks}-{rank}.json").read_text())
            for rank in range(ranks)
        ]

    return run


@pytest.mark.parametrize(
    ("ranks", "name"),
    [(ranks, name) for ranks in (2, 3, 1, 4) for name in distributed_scenarios.scenarios(ranks)],
)
def test_scenario(outcomes_with, ranks, name):
    for rank, outcomes in enumerate(outcomes_with(ranks)):
        if not (rank == 1 and name.endswith("is_killed")):
            assert outcomes.get(name) == "passed", outcomes.get(name)
