"""Adds the files outside docs/ to the MkDocs site, so that one link works there and in a clone."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).resolve().parent.parent


def on_files(files: Files, config: Any) -> Files:
    for pattern in ("*.md", "examples/*.py", "prometheus/*.yml", "schemas/*.json"):
        for path in sorted(_ROOT.glob(pattern)):
            name = path.relative_to(_ROOT).as_posix().replace("README", "index")
            files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"\]\((\.\./|docs/)", "](", markdown).replace("](README.md", "](index.md")
