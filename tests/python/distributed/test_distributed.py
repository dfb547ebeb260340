"""Runs distributed_scenarios.py on Gloo, once for each number of ranks."""

import json
import multiprocessing
from functools import cache

import pytest

import distributed_scenarios

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("ranks")]

PRELOADED = ["pytest", "torch._dynamo", "torch.distributed.checkpoint", "torch.distributed.fsdp"]


@pytest.fixture(scope="module")
def outcomes_with(tmp_path_factory):
    folders = {device: tmp_path_factory.mktemp(device) for device in ("cpu", "cuda")}
    # Importing torch takes longer than most scenarios, so the ranks share one import.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)

    @cache
    def run(ranks, device="cpu"):
        folder = folders[device]
        if ranks in (1, 3):
            run(2)
        processes = [
            context.Process(
                target=distributed_scenarios.run_rank, args=(rank, ranks, folder, device)
            )
            for rank in range(ranks)
        ]
        try:
            for process in processes:
                process.start()
            for process in processes:
                process.join(timeout=600)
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


@pytest.mark.cuda
@pytest.mark.parametrize("name", distributed_scenarios.scenarios_on_a_gpu())
def test_scenario_with_cuda_tensors(outcomes_with, name):
    for outcomes in outcomes_with(2, "cuda"):
        assert outcomes.get(name) == "passed", outcomes.get(name)
