"""Turns a notebook with its saved outputs into a page of the site."""

import base64
from pathlib import Path

import nbformat


def files_of(path: Path) -> dict[str, str | bytes]:
    """The page, its pictures and the notebook itself, by their names."""
    files: dict[str, str | bytes] = {path.name: path.read_bytes()}
    parts = []
    for cell in nbformat.read(path, 4).cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source)
            continue
        if cell.execution_count is None:
            raise ValueError(f"{path.name} has not been run: python -m manual.notebooks")
        lines = (line for line in cell.source.splitlines() if not line.startswith("%"))
        parts.append("```python\n{}\n```".format("\n".join(lines)))
        for output in cell.outputs:
            shown = output.get("data", {})
            if "image/png" in shown:
                name = f"{path.stem}-{len(files)}.png"
                files[name] = base64.b64decode(shown["image/png"])
                parts.append(f"![The picture that this code draws]({name})")
            else:
                text = shown.get("text/plain") or output["text"]
                parts.append(f"```{{.text .output .no-copy}}\n{text.rstrip()}\n```")
    parts.insert(1, f"[Download this notebook](./{path.name}){{download}}")
    return files | {f"{path.stem}.md": "\n\n".join(parts)}
