"""What MkDocs needs to make a site of pages that are written to be read in the repository.

Equations become MathML while the site is built, so that reading it needs no network.
"""

import html
import json
import logging
import os
import re
from importlib.metadata import distribution
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parent
FONT = "STIXTwoMath-Regular.ttf"
OUTWARD_LINK = re.compile(r"(?<=\]\()\.\./[^)#]+")
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
log = logging.getLogger("mkdocs.hooks.hpcda")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the equations' font, a page for each notebook, and one for each linked source file."""
    font = Path(str(distribution("ziamath").locate_file(f"ziamath/fonts/{FONT}")))
    made: dict[str, str | bytes] = {FONT: font.read_bytes()}
    for page in files.documentation_pages():
        for link in OUTWARD_LINK.findall(page.content_string):
            if path := _outside(page, link):
                made[_source_page(path)] = _listing(path)
    for notebook in DOCS.glob("*.ipynb"):
        made[f"{notebook.stem}.md"] = _notebook(notebook)
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Turn the marks that the tests read into titles, and point links at the generated pages."""

    def relink(match: re.Match[str]) -> str:
        path = _outside(page.file, match[0])
        folder = Path(page.file.src_uri).parent
        return os.path.relpath(_source_page(path), folder) if path else match[0]

    markdown = re.sub(r"^(```\w+) run$", r"\1", markdown, flags=re.MULTILINE)
    markdown = re.sub(r"^(```\w+) file=(\S+)$", r'\1 title="\2"', markdown, flags=re.MULTILINE)
    if page.file.generated_by is None:
        markdown = markdown.replace(".ipynb)", ".md)")
    return OUTWARD_LINK.sub(relink, markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Typeset the equations. A LaTeX command that is not known fails the build."""

    def typeset(match: re.Match[str]) -> str:
        latex = html.unescape(match[2])
        mathml = convert(latex, display="block" if match[1] == "div" else "inline")
        if "\\" in mathml:
            log.warning("%s: cannot typeset %s", page.file.src_uri, latex)
        return mathml

    return EQUATION.sub(typeset, content)


def _outside(page: File, link: str) -> Path | None:
    """The file or folder that a link names, if it exists and is no part of the manual."""
    path = ((DOCS / page.src_uri).parent / link).resolve()
    return path if path.exists() and not path.is_relative_to(DOCS) else None


def _source_page(path: Path) -> str:
    return f"source/{'-'.join(path.relative_to(DOCS.parent).parts).lstrip('.')}.md"


def _listing(path: Path) -> str:
    """A page that shows a source file, or the source files of a folder."""
    sources = [path]
    if path.is_dir():
        kinds = {".c", ".py", ".sbatch", ".sh", ".toml"}
        sources = sorted(each for each in path.iterdir() if each.suffix in kinds)
    parts = ["---\nsearch: { exclude: true }\n---", f"# {path.relative_to(DOCS.parent)}"]
    for source in sources:
        text = source.read_text(encoding="utf-8")
        parts.append(f'````{source.suffix[1:] or "text"} title="{source.name}"\n{text}````')
    return "\n\n".join(parts)


def _notebook(path: Path) -> str:
    """A notebook's cells and their saved outputs, as Markdown."""
    parts = []
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", ()):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                image = data["image/png"].strip()
                parts.append(f'<img alt="The plot" src="data:image/png;base64,{image}">')
            else:
                parts.append(f"```text\n{''.join(data['text/plain']).rstrip()}\n```")
    parts.append(f"[Download this notebook]({path.name}) to run it yourself.")
    return "\n\n".join(parts)
