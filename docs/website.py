"""Build the README and the manual into a website, in build/site. Any broken link is an error.

python -m docs.website

The pages are plain Markdown, and link to scripts and folders of the repository. Sphinx follows
links only to pages. So it gets a copy, in which each such file or folder has a page of its own.
"""

import os
import re
import shutil
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

# The sidebar. Sphinx refuses to build if a page is missing here.
CONTENTS = {
    "Start here": ["tutorial", "gallery"],
    "Physics": [
        *("models", "grids", "open-systems", "steady-states", "trajectories"),
        *("floquet", "control"),
    ],
    "Working with qcm": ["qutip", "sweeps", "archives", "command-line", "tables"],
    "Accuracy and speed": ["accuracy", "error-model", "mathematics", "performance", "benchmarks"],
    "Look up": ["reference", "architecture"],
}
_LANGUAGES = {".py": "python", ".toml": "toml"}
# Code is matched first, so that what looks like a link inside it is left alone.
_CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|\]\((?P<target>[^)#:\s]+)(?=[#)])", re.S)
_UNLISTED = "---\norphan: true\n---\n\n"  # A page that begins so need not be in the sidebar.


class Pages:
    """Copies pages from the repository at `root` to `folder`, with all that they link to."""

    def __init__(self, root: Path, folder: Path) -> None:
        self._root, self._folder, self._added = root, folder, set[Path]()

    def add(self, path: Path) -> Path:
        """Copy a file or a folder of the repository, if that is not yet done. Return the copy."""
        name = path.relative_to(self._root)
        if path.is_dir():
            copy = self._folder / name / "index.md"
        elif name == Path("README.md"):
            copy = self._folder / "index.md"
        elif path.suffix in (".md", ".png"):
            copy = self._folder / name
        else:
            copy = self._folder / f"{name}.md"
        if path not in self._added:
            self._added.add(path)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if path.suffix == ".png":
                shutil.copy(path, copy)
            else:
                copy.write_text(self._text_of(path, copy), "utf-8")
        return copy

    def _text_of(self, path: Path, copy: Path) -> str:
        title = f"{_UNLISTED}# {path.relative_to(self._root).as_posix()}\n\n"
        if path.is_dir():
            files = sorted(file for file in path.iterdir() if file.suffix in _LANGUAGES)
            return title + "".join(f"- [{f.name}]({self.add(f).name})\n" for f in files)
        text = path.read_text("utf-8")
        if path.suffix != ".md":
            return f"{title}````{_LANGUAGES.get(path.suffix, 'text')}\n{text}````\n"

        def relinked(match: re.Match[str]) -> str:
            if not match["target"]:
                return match[0]
            if not (target := (path.parent / match["target"]).resolve()).exists():
                raise FileNotFoundError(f"{path} links to {match['target']}, which does not exist")
            return f"]({Path(os.path.relpath(self.add(target), copy.parent)).as_posix()}"

        return _CODE_OR_LINK.sub(relinked, text)


def gather(root: Path, folder: Path) -> None:
    """Write all that Sphinx is to read into `folder`."""
    pages = Pages(root, folder)
    for page in sorted(root.glob("docs/*.md")):
        pages.add(page)
    with pages.add(root / "README.md").open("a", encoding="utf-8") as first_page:
        for caption, names in CONTENTS.items():
            entries = "".join(f"docs/{name}\n" for name in names)
            first_page.write(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n")


def main() -> int:
    from sphinx.cmd.build import build_main

    work, site = ROOT / "build" / "site-work", ROOT / "build" / "site"
    for folder in (work, site):
        shutil.rmtree(folder, ignore_errors=True)
    gather(ROOT, work / "pages")
    folders = ["-c", ROOT / "docs", "-d", work / "doctrees", work / "pages", site]
    status = build_main(["--quiet", "--nitpicky", "--fail-on-warning", *map(str, folders)])
    if status == 0:
        print(f"wrote {site / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main())
