"""MkDocs hooks, which bring the README, the notebook and the examples into the site."""

import json
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
NOTEBOOK = "pipelines/ship_decision.ipynb"


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    files.append(File.generated(config, "notebook.md", content=_notebook()))
    for path in (ROOT / "examples").iterdir():
        files.append(File.generated(config, f"examples/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links are written to work in the repository, where these files lie outside docs/."""
    markdown = re.sub(r"\]\(\.\./((?:\.\./)?examples/)", r"](\1", markdown)
    return re.sub(rf"\]\((?:\.\./)?(\.\./)?{NOTEBOOK}\)", r"](\1notebook.md)", markdown)


def _notebook() -> str:
    parts = []
    for cell in json.loads((ROOT / NOTEBOOK).read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        parts += map(_output, cell.get("outputs", []))
    return "\n\n".join([*parts, f"This page is `{NOTEBOOK}`."])


def _output(output: dict[str, Any]) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        return f"![The plot](data:image/png;base64,{''.join(data['image/png']).strip()})"
    return f"```text\n{''.join(data.get('text/plain') or output['text']).rstrip()}\n```"
