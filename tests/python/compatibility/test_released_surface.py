"""Programs written against a release keep working. Its C++ is run by test_cpp_programs.py."""

import gzip
import json
import pickle
import re
from types import SimpleNamespace

import pytest
import torch

import surface
import torchqn
from problems import Bowl, assert_state_kept, flat, train
from project_files import RELEASES

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)

# CHANGELOG.md explains each of these.
NEW_DEFAULTS = [
    r"the default of max_(dense_)?bytes has changed",
    r"\.max_dense_bytes was 4294967296 and is None",
    r"StochasticMLBFGS.*(the default of lr has changed|lr was 0\.03 and is 0\.01)",
]
REMOVED = [r"signatures\.minimize: tol is gone", r"InverseHessian is gone"]


class WithoutNumpyResults(pickle.Unpickler):
    """A release's one pickle also holds a result in NumPy arrays, which CHANGELOG.md gives up."""

    def find_class(self, module, name):
        return SimpleNamespace if name == "InverseHessian" else super().find_class(module, name)


def recorded(release):
    return json.loads((release / "surface.json").read_text())


@each_release
def test_nothing_is_removed_or_changed_but_what_the_changelog_explains(release):
    breaks = surface.breaks(recorded(release), surface.describe())
    assert [own for own in breaks if not re.search("|".join(NEW_DEFAULTS + REMOVED), own)] == []


@each_release
def test_every_choice_of_an_option_is_still_taken(release):
    for name, options in recorded(release)["choices"].items():
        for option, words in options.items():
            for word in words:
                optimizer = getattr(torchqn, name)(Bowl().params, **{option: word})
                assert optimizer.state_dict()["param_groups"][0][option] == word


@each_release
def test_pickles_load_and_go_on(release):
    with gzip.open(release / "objects.pickle.gz") as file:
        saved = WithoutNumpyResults(file).load()
    for run in saved["runs"].values():
        optimizer, problem = run["optimizer"], Bowl()
        problem.params = optimizer.param_groups[0]["params"]
        assert_state_kept(optimizer.state_dict(), run["state"])
        train(optimizer, problem, 1)
        # Finite differences magnify the rounding of another CPU.
        torch.testing.assert_close(flat(problem.params), run["next"], rtol=1e-8, atol=0)
    result = saved["result"]
    assert result.success
    assert result.x @ result.hess_inv(result.x) > 0
    assert saved["report"].status is torchqn.Status.GRADIENT_TOLERANCE
    assert str(saved["report"]).startswith("gradient_tolerance: loss")
    assert saved["spectrum"].smallest > 0
    if "batch_result" in saved:
        assert saved["batch_result"].success.all()


@pytest.mark.parametrize(
    ("later", "reasons"),
    [
        (lambda a, b=1, new=0, *, c=2, more=3, **rest: None, []),
        (lambda a, b=1, c=2, **rest: None, []),
        (lambda a, *, c=2, **rest: None, ["b is gone"]),
        (lambda a, b=1.0, *, c=2, **rest: None, ["the default of b has changed"]),
        (lambda a, new=0, b=1, *, c=2, **rest: None, ["b has moved"]),
        (lambda a, *, b=1, c=2, **rest: None, ["b has become KEYWORD_ONLY"]),
        (lambda a, b=1, *, c=2, new, **rest: None, ["new is new and required"]),
        (lambda a, b=1, *, c=2: None, ["no longer takes *rest"]),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(later, reasons):
    earlier = surface.signature_of(lambda a, b=1, *, c=2, **rest: None)
    assert list(surface.breaks_of_signature(earlier, surface.signature_of(later))) == reasons


def test_the_comparison_sees_a_lost_name_and_a_changed_default():
    earlier = {"names": ["A", "B"], "defaults": {"A": {"lr": 1.0, "c1": None}}}
    later = {"names": ["A", "C"], "defaults": {"A": {"lr": 0.5, "c2": None}}}
    assert list(surface.breaks(earlier, later)) == [
        "surface.names: B is gone",
        "surface.defaults.A.lr was 1.0 and is 0.5",
        "surface.defaults.A.c1 is gone",
    ]
