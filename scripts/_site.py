"""Hooks for MkDocs, so that the same pages read well in the repository and as a site."""

import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
OUTER_PAGES = ("README.md", "CHANGELOG.md", "CONTRIBUTING.md", "examples/README.md")
LINK = re.compile(r"(?s:^```.*?^```)|(?<=\]\()(?!\w+:)([^)#\s]+)", re.MULTILINE)  # Code is matched to be skipped.
LANGUAGES = {".py": "python", ".sh": "sh", ".yaml": "yaml", ".yml": "yaml", ".cff": "yaml", ".toml": "toml"}


def address(path: Path) -> str:
    """Where a file of the repository lies in the site. One that is no page gets a page that shows it."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    name = path.relative_to(ROOT).as_posix()
    return "index.md" if name == "README.md" else name if name in OUTER_PAGES else f"files/{name.lstrip('.')}.md"


def linked(page: Path, target: str) -> Path:
    return (page.parent / target).resolve()


def pages() -> list[Path]:
    return [*(ROOT / name for name in OUTER_PAGES), *sorted(DOCS.rglob("*.md"))]


def on_config(config: Any) -> None:
    [benchmarks] = [section["Benchmarks"] for section in config.nav if "Benchmarks" in section]
    benchmarks[1:1] = [address(page) for page in sorted(DOCS.glob("benchmarks/*.md"))]


def on_files(files: Files, config: Any) -> None:
    for name in OUTER_PAGES:
        files.append(File.generated(config, address(ROOT / name), abs_src_path=str(ROOT / name)))
    targets = {linked(page, target) for page in pages() for target in LINK.findall(page.read_text("utf-8")) if target}
    for path in sorted(targets):
        if path.is_file() and address(path).startswith("files/"):
            title, code = path.relative_to(ROOT).as_posix(), path.read_text("utf-8")
            content = f"# {title}\n\n````{LANGUAGES.get(path.suffix, 'text')}\n{code}\n````\n"
            files.append(File.generated(config, address(path), content=content, inclusion=InclusionLevel.NOT_IN_NAV))


def on_page_markdown(markdown: str, page: Any, config: Any, files: Files) -> str:
    if page.file.abs_src_path is None:
        return markdown

    def moved(link: re.Match[str]) -> str:
        if link[1] is None:
            return link[0]
        target = address(linked(Path(page.file.abs_src_path), link[1]))
        return Path(os.path.relpath(target, Path(page.file.src_uri).parent)).as_posix()

    return LINK.sub(moved, markdown)
