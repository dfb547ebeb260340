"""Sphinx's settings for `make docs`: the README, the manual, and the reference of both languages.

Any warning fails the build, and so does a public name with no documentation.
"""

import inspect
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.util import logging

import torchqn

ROOT = Path(__file__).resolve().parents[2]
DOXYGEN_OUTPUT = ROOT / "build" / "doxygen"

project = "torchqn"
release = torchqn.__version__
extensions = ["breathe", "myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["site"]
html_theme = "furo"
html_title = f"torchqn {release}"
html_show_copyright = False
highlight_language = "text"

myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_inherit_docstrings = False
napoleon_use_admonition_for_references = False
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"
breathe_projects = {project: str(DOXYGEN_OUTPUT / "xml")}
breathe_default_project = project
breathe_show_include = False

# Every reference must resolve, but for the types of other libraries and of private modules.
nitpicky = True
nitpick_ignore_regex = [
    ("cpp:identifier", ".*"),
    ("py:.*", r"(collections|enum|numpy|torch|typing|typing_extensions)\..*|.*\._\w+\..*"),
    ("py:class", "bool|dict|float|int|list|object|str|tuple|type"),
    ("py:class", "Any|Callable|Callback|Loss|None|ParamsT|Sequence|Tensor"),
]

# Pages that stand at the top of the project, where a visitor of the repository finds them.
FROM_THE_ROOT = {"index": "README.md", "contributing": "CONTRIBUTING.md"}


def run_doxygen(_: Sphinx) -> None:
    DOXYGEN_OUTPUT.mkdir(parents=True, exist_ok=True)
    environment = {**os.environ, "DOXYGEN_OUTPUT": str(DOXYGEN_OUTPUT)}
    subprocess.run(["doxygen", "docs/site/Doxyfile"], cwd=ROOT, env=environment, check=True)


def include_from_the_root(app: Sphinx, page: str, source: list[str]) -> None:
    if page in FROM_THE_ROOT:
        path = ROOT / FROM_THE_ROOT[page]
        app.env.note_dependency(str(path))
        text = path.read_text(encoding="utf-8")
        links = {"docs/": "", "CONTRIBUTING.md": "contributing.md", "LICENSE": "../LICENSE"}
        for old, new in links.items():
            text = text.replace(f"]({old}", f"]({new}")
        source[0] = f"{text}\n{source[0]}"


def public_names() -> Iterator[str]:
    for name in torchqn.__all__:
        yield f"torchqn.{name}"
        if isinstance(kind := getattr(torchqn, name), type):
            ours = [base for base in kind.__mro__ if base.__module__.startswith("torchqn")]
            # A public base has an entry of its own.
            for base in (own for own in ours if own is kind or own.__name__ not in torchqn.__all__):
                members = (*vars(base), *inspect.get_annotations(base))
                yield from (f"torchqn.{name}.{own}" for own in members if not own.startswith("_"))


def check_documented(app: Sphinx, _: Any) -> None:
    for name in sorted(set(public_names()) - app.env.domains.python_domain.objects.keys()):
        logging.getLogger(__name__).warning("%s is public and has no documentation", name)


def skip_tuple_field(_: Sphinx, *details: Any) -> bool | None:
    """The docstring of the class describes it."""
    return (getattr(details[2], "__doc__", None) or "").startswith("Alias for field") or None


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", run_doxygen)
    app.connect("source-read", include_from_the_root)
    app.connect("autodoc-skip-member", skip_tuple_field)
    app.connect("env-check-consistency", check_documented)
