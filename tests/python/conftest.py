import os
from pathlib import Path

import pytest
import torch


@pytest.fixture(autouse=True)
def _small_and_seeded():
    # The problems are tiny, and a second thread would only spin.
    torch.set_num_threads(1)
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    """Finds a file or folder of the public data sets, or skips the test."""

    def find(relative):
        root = os.environ.get("TORCHQN_DATA")
        if not root or not Path(root, relative).exists():
            pytest.skip(f"TORCHQN_DATA does not name a folder with {relative}")
        return Path(root, relative)

    return find


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")
    return torch.device(request.param)
