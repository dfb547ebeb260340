"""Each tutorial runs as its reader would run it, and prints what its text promises."""

import os
import re
import subprocess
import sys
import textwrap

import pytest

from project_files import ROOT

pytestmark = pytest.mark.slow

TUTORIALS = ROOT / "examples/python/tutorials"


def output_on_page(path):
    pattern = r"sphx-glr-script-out\n\n \.\. code-block:: none\n\n((?:    .*\n|\n)+)"
    blocks = re.findall(pattern, path.read_text())
    return "\n".join(textwrap.dedent(block).strip("\n") for block in blocks)


def output_of(name):
    if pages := os.environ.get("TORCHQN_TUTORIAL_PAGES"):
        return output_on_page(ROOT / pages / f"{name}.rst")
    environment = {**os.environ, "MPLBACKEND": "Agg", "GLOO_SOCKET_IFNAME": "lo"}
    command = [sys.executable, TUTORIALS / f"{name}.py"]
    return subprocess.check_output(command, env=environment, text=True, timeout=600)


def last_numbers(text):
    return [float(line.split()[-1]) for line in text.splitlines()]


def test_physics_informed():
    peer, ssbroyden, levenberg_marquardt = last_numbers(output_of("physics_informed"))
    assert levenberg_marquardt < ssbroyden < peer / 5


def test_curve_fit():
    text = output_of("curve_fit")
    rows = re.findall(r"(\S+) \+- (\S+) +\(true: (\S+)\)", text)
    assert (text.split()[0], len(rows)) == ("True", 4)
    for value, deviation, true in (map(float, row) for row in rows):
        assert abs(value - true) < 3 * deviation < 0.5
    assert 0.6 < float(re.search(r"reduced chi-square: (\S+)", text)[1]) < 1.5
    centre, error = map(float, re.search(r"centre +(\S+) \+/- (\S+)", text).groups())
    assert abs(centre - 4) < 3 * error < 0.3


def test_minibatch_training():
    adam, ours = last_numbers(output_of("minibatch_training"))
    assert ours < adam / 3


def test_noisy_data():
    output = output_of("noisy_data")
    plain, tuned = map(float, re.findall(r"on new patients: (\S+)", output))
    assert tuned < 0.75 < 1 < plain
    assert int(re.search(r"within the band: (\d+)", output)[1]) >= 90


def test_fit_each_pixel():
    rows = re.findall(
        r"fitted +(\S+) ms.* errors of (\S+) .* of (\S+)", output_of("fit_each_pixel")
    )
    fitted, errors, scatters = ([*map(float, column)] for column in zip(*rows, strict=True))
    assert fitted == pytest.approx([30, 40, 60, 110, 150], rel=0.01)
    assert errors == pytest.approx(scatters, rel=0.1)


def test_learning_through_fits():
    equal, learned = last_numbers(output_of("learning_through_fits"))
    assert learned < equal / 2


def test_global_fit():
    text = output_of("global_fit")
    assert text.startswith("True ['sparse', 'sparse']")
    for (value, error), true in zip(re.findall(r"(\S+) \+- (\S+)", text), (0.7, 3), strict=True):
        assert abs(float(value) - true) < 3 * float(error) < 0.03 * true


def test_libtorch_application():
    assert float(output_of("libtorch_application").split()[-1]) < 1e-4


def test_two_ranks():
    together, alone = last_numbers(output_of("two_ranks"))
    assert together == pytest.approx(alone, rel=1e-3)
    assert alone < 0.01


def test_none_is_left_out():
    assert [
        path.stem for path in TUTORIALS.glob("*.py") if f"test_{path.stem}" not in globals()
    ] == []
