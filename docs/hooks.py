"""For MkDocs: the README and the changelog are pages, and formulas become MathML."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_files(files, config):
    for source, page in (("README.md", "index.md"), ("CHANGELOG.md", "CHANGELOG.md")):
        text = Path(config.config_file_path).with_name(source).read_text()
        files.append(File.generated(config, page, content=text.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../CHANGELOG.md", "](CHANGELOG.md")


def on_page_content(content, **_):
    def rendered(match):
        formula = convert(
            html.unescape(match[2]), display="block" if match[1] == "div" else "inline"
        )
        return f'<div style="overflow-x: auto">{formula}</div>' if match[1] == "div" else formula

    return _FORMULA.sub(rendered, content)
