"""A hook for MkDocs. The manual links to examples/, which lies outside the site, so each example gets a page."""

import re
from pathlib import Path

from mkdocs.structure.files import File

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
LANGUAGES = {".c": "c", ".cpp": "cpp", ".py": "python", ".toml": "toml", ".txt": "cmake", "Makefile": "make"}
BUILT = re.compile(r"(^|/)(build/|dist/|models/|cell\.c$|\.)")


def listing(example):
    """A file, or the sources in a folder, as Markdown."""
    parts = [f"# {example.name}"]
    for path in sorted(example.rglob("*")) if example.is_dir() else [example]:
        name, language = path.relative_to(EXAMPLES).as_posix(), LANGUAGES.get(path.suffix or path.name)
        if language and not BUILT.search(name):
            parts.append(f'```{language} title="examples/{name}"\n{path.read_text(encoding="utf-8")}```')
    return "\n\n".join(parts)


def on_files(files, config):
    for example in sorted(EXAMPLES.glob("[a-z]*")):
        files.append(File.generated(config, f"examples/{example.name}.md", content=listing(example)))


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\(\.\./((?:\.\./)*examples/[^/)]+)\)", r"](\1.md)", markdown)
