"""What MkDocs needs beyond the Markdown pages: API pages, linked source files, and mathematics.

The site has the repository's own layout, so that every relative link works in both.
"""

import html
import re
from itertools import groupby
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files, InclusionLevel

import falp

_ROOT = Path(__file__).resolve().parent.parent
_PAGES = ("*.md", "docs/*.md", "examples/*.md")
_ASSETS = ("docs/*.css", "docs/*.png", "docs/results/*.csv")
_SOURCE_LINK = re.compile(r"\]\(([\w./-]*(?:\.py|LICENSE))\)")
_FORMULA = re.compile(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', re.DOTALL)


def on_config(config: Any) -> None:
    (section,) = (entry["API"] for entry in config.nav if "API" in entry)
    section += [
        {kind.title(): [{name: _reference_uri(name)} for name in names]}
        for kind, names in groupby(sorted(falp.__all__), _kind)
    ]


def on_files(files: Files, config: Any) -> Files:
    of_theme = [file for file in files if file.src_dir != config.docs_dir]
    pages, assets = (
        [path for pattern in patterns for path in _ROOT.glob(pattern)]
        for patterns in (_PAGES, _ASSETS)
    )
    own = [File(_uri(path), str(_ROOT), config.site_dir, False) for path in pages + assets]
    reference = [
        File.generated(config, _reference_uri(name), content=f"::: falp.{name}")
        for name in falp.__all__
    ]
    listings = [_listing(path, config) for path in _linked_sources(pages)]
    return Files(of_theme + own + reference + listings)


def on_page_markdown(markdown: str, **_: Any) -> str:
    """A link to a source file goes to its listing, since a browser would download the file."""
    return _SOURCE_LINK.sub(r"](\1.md)", markdown)


def on_page_content(page_html: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so the formulas need no script and no network."""

    def mathml(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return _FORMULA.sub(mathml, page_html)


def _kind(name: str) -> str:
    return "classes" if name[0].isupper() else "functions"


def _reference_uri(name: str) -> str:
    """Each kind has a folder, since some file systems cannot tell `Bound` from `bound`."""
    return f"reference/{_kind(name)}/{name}.md"


def _linked_sources(pages: list[Path]) -> set[Path]:
    """A file that is missing gets no listing, so MkDocs reports the link as broken."""
    linked = {
        (page.parent / link).resolve()
        for page in pages
        for link in _SOURCE_LINK.findall(page.read_text(encoding="utf-8"))
    }
    return {path for path in linked if path.is_file()}


def _listing(path: Path, config: Any) -> File:
    language, text = "python" if path.suffix == ".py" else "text", path.read_text(encoding="utf-8")
    content = f"# `{_uri(path)}`\n\n````{language}\n{text}````\n"
    return File.generated(
        config, f"{_uri(path)}.md", content=content, inclusion=InclusionLevel.NOT_IN_NAV
    )


def _uri(path: Path) -> str:
    return path.relative_to(_ROOT).as_posix()
