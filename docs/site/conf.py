"""Sphinx's settings for `make docs`: the README, the tutorials, the manual and the reference.

Any warning fails the build, and so does a public name with no documentation.
"""

import inspect
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

import torchqn

ROOT = Path(__file__).resolve().parents[2]
DOXYGEN_OUTPUT = ROOT / "build" / "doxygen"

project = "torchqn"
release = torchqn.__version__
extensions = [
    "breathe",
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["site"]
html_theme = "furo"
html_title = f"torchqn {release}"
html_show_copyright = False
highlight_language = "text"
html_math_renderer = "mathml"

myst_heading_anchors = 3
myst_enable_extensions = ["deflist", "dollarmath"]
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

# The gallery runs each tutorial that has changed, and writes its page to docs/tutorials.
sys.path.append(str(Path(__file__).parent))
sphinx_gallery_conf = {
    "examples_dirs": "../examples/python/tutorials",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
    "reset_modules": ("matplotlib", "between_tutorials.reset_torch"),
}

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
        links = {
            "docs/": "",
            "CONTRIBUTING.md": "contributing.md",
            "LICENSE": "../LICENSE",
            "examples/": "../examples/",
        }
        for old, new in links.items():
            text = text.replace(f"]({old}", f"]({new}")
        source[0] = f"{text}\n{source[0]}"


def link_to_the_gallery(_app: Sphinx, _page: str, source: list[str]) -> None:
    """In the repository a page links to a tutorial's file, and on the site to its page."""
    source[0] = re.sub(r"\]\([./]*examples/python/(tutorials/\w+)\.py\)", r"](/\1.rst)", source[0])


def write_mathml(translator: HTML5Translator, formula: nodes.Element) -> None:
    """Browsers typeset MathML themselves, so the site needs no script from the network."""
    is_block = isinstance(formula, nodes.math_block)
    translator.body.append(tex2mathml(formula.astext(), as_block=is_block))
    raise nodes.SkipNode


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
    app.connect("source-read", link_to_the_gallery)
    app.connect("autodoc-skip-member", skip_tuple_field)
    app.connect("env-check-consistency", check_documented)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
