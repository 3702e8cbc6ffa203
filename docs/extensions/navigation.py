"""Make the site's menus from ordinary Markdown, so that no page needs Sphinx's own syntax.

The home page lists the parts of the manual, and each part lists its pages, as bullets that start
with a link. Those bullets become the menus, under the headings that they stand beneath. Sphinx
warns of a page that is in none of them.
"""

import re
from pathlib import Path

from sphinx.application import Sphinx

_PAGES_WITH_MENUS = {"docs/index", "docs/tutorials", "docs/how-to", "docs/theory", "docs/api"}
_LISTED_PAGE = re.compile(r"^- \[(.+?)\]\(([\w./-]+)\.(?:md|ipynb)\)", re.MULTILINE)
_LINK = re.compile(r"\[([^\]]+)\]\(([\w./-]+)\)")
_REDIRECT = """<!DOCTYPE html>
<meta http-equiv="refresh" content="0; url=docs/index.html">
<title>cpgbayes</title>
<a href="docs/index.html">The manual</a>
"""


def add_menus(app: Sphinx, name: str, source: list[str]) -> None:
    """Append a hidden table of contents for each section that lists pages."""
    if name not in _PAGES_WITH_MENUS:
        return
    for section in source[0].split("\n## "):
        entries = [f"{title} <{page}>" for title, page in _LISTED_PAGE.findall(section)]
        if not entries:
            continue
        heading = section.partition("\n")[0]
        caption = "" if heading.startswith("# ") else f":caption: {heading}"
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", caption, "", *entries, "```\n"])


def unlink_folders(app: Sphinx, name: str, source: list[str]) -> None:
    """Keep only the words of a link to one of the repository's folders, which the site lacks."""
    page_folder = (app.srcdir / name).parent

    def words_if_folder(link: re.Match[str]) -> str:
        words, target = link.groups()
        return words if (page_folder / target).is_dir() else link.group()

    source[0] = _LINK.sub(words_if_folder, source[0])


def write_front_door(app: Sphinx, error: Exception | None) -> None:
    """Write an index.html at the site's root, which leads to the home page."""
    if error is None:
        Path(app.outdir, "index.html").write_text(_REDIRECT, "utf-8")


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the extension with Sphinx."""
    app.connect("source-read", add_menus)
    app.connect("source-read", unlink_folders)
    app.connect("build-finished", write_front_door)
    return {"parallel_read_safe": True}
