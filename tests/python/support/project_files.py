"""The project's own pages, and files that tests make up. Run, it writes the manual's C++."""

import re
import sys
from pathlib import Path

ROOT = Path(__file__).parents[3]
PAGES = [
    *(
        ROOT / name
        for name in ("README.md", "CHANGELOG.md", "CONTRIBUTING.md", "benchmarks/README.md")
    ),
    *sorted(ROOT.glob("docs/**/*.md")),
]
RELEASES = sorted(ROOT.glob("tests/released/*/"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def manuals_program():
    """Each page's blocks in a function of their own, with their includes at the top."""
    pages = ["\n".join(blocks(page, "cpp")) for page in PAGES]
    includes = re.findall(r"^#include .*", "\n".join(pages), re.MULTILINE)
    bodies = [re.sub(r"^#include .*", "", code, flags=re.MULTILINE) for code in pages if code]
    return "\n".join(
        [*includes, "int main() {", *(f"[] {{\n{body}\n}}();" for body in bodies), "}"]
    )


if __name__ == "__main__":
    # An unchanged file is left alone, so that it is not compiled again.
    target = Path(sys.argv[1])
    if not target.exists() or target.read_text() != manuals_program():
        target.write_text(manuals_program())
