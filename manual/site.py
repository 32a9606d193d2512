"""MkDocs's hooks. They add the README, the notebooks and the reference to the pages in docs/."""

import re
import sys
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))  # MkDocs loads this file alone, and not as part of its package

from manual import reference, tutorials  # noqa: E402

# A link is written so that it works in the repository. These make it work on the site.
LINKS = {
    r"\]\(docs/": "](",
    r"\]\(\.\./docs/": "](../",
    r"\]\(\.\./README\.md": "](index.md",
    r"\]\((?:\.\./)?notebooks/([\w-]+)\.ipynb": r"](tutorials/\1.md",
    r"\]\(([\w-]+)\.ipynb\)": r"](\1.md)",
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    made: dict[str, str | bytes] = {"index.md": (ROOT / "README.md").read_text("utf-8")}
    made |= {f"reference/{name}": page for name, page in reference.pages().items()}
    for notebook in sorted((ROOT / "notebooks").glob("*.ipynb")):
        made |= {f"tutorials/{name}": part for name, part in tutorials.files_of(notebook).items()}
    for path, content in made.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.is_homepage:
        page.meta["hide"] = ["navigation", "toc"]  # which leaves room for its pictures
    for written, wanted in LINKS.items():
        markdown = re.sub(written, wanted, markdown)
    endings = {"reference.md": reference.index, "scenario-keys.md": reference.kinds}
    return markdown + endings.get(page.file.src_uri, str)()
