"""For MkDocs: the README is the home page, and formulas become MathML, which needs no script."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_files(files, config):
    readme = Path(config.config_file_path).with_name("README.md").read_text()
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_page_content(content, **_):
    def rendered(match):
        formula = convert(
            html.unescape(match[2]), display="block" if match[1] == "div" else "inline"
        )
        return f'<div style="overflow-x: auto">{formula}</div>' if match[1] == "div" else formula

    return _FORMULA.sub(rendered, content)
