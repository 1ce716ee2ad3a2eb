"""One table of coefficients, rendered as text, HTML, Markdown or LaTeX."""

import html as html_text
import re
import textwrap

import numpy as np

from ..estimators.base.interface import Facts
from ..storage.results import Record
from .coefficients import coefficient_columns

Cells = list[list[str]]

_WIDTH = 92
_TEXT_COLUMNS = 2
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: "{" + sign + "}" for sign in "[]"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def cells(results: Record, digits: int = 3) -> Cells:
    """Give the header and then a row for each coefficient, unescaped."""
    table = coefficient_columns(results.fit, results.draws, results.level, results.interval)

    def number(value: float) -> str:
        if np.isnan(value):
            return ""
        # Fixed decimals would print a coefficient in small units as zero.
        plain = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e7
        return f"{value:.{digits}f}" if plain else f"{value:.{max(digits - 1, 0)}e}"

    rows = [["", "Term", "Estimate", "Std. error", f"{100 * results.level:g}% interval"]]
    for at, term in enumerate(table["term"]):
        low = table["conf_low"][at]
        high = table["conf_high"][at]
        if table["normalised"][at]:
            signs = "either sign" if low < high else "normalised"
            figures = [f"{table['estimate'][at]:+.0f}", "", signs]
        else:
            span = "" if np.isnan(low) else f"[{number(low)}, {number(high)}]"
            figures = [number(table["estimate"][at]), number(table["std_error"][at]), span]
        rows.append([table["parameter"][at], term, *figures])
    return rows


def text(title: str, lead: list[str], rows: Cells, facts: Facts, notes: list[str]) -> str:
    rows = [list(map(_printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if at < _TEXT_COLUMNS else cell.rjust(width)
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
    rule = "-" * (sum(widths) + 2 * len(widths) - 2)
    indent = max(len(label) for label, _ in facts) + 2

    def wrapped(head: str, body: str) -> str:
        return textwrap.fill(
            _printable(body), _WIDTH, initial_indent=head, subsequent_indent=" " * len(head)
        )

    described = [wrapped(label.ljust(indent), value) for label, value in facts]
    opening = [wrapped("", sentence) for sentence in lead]
    advice = [wrapped("Note: ", note) for note in notes]
    body = [title, rule, lines[0], rule, *lines[1:], rule, *described]
    return "\n\n".join("\n".join(block) for block in (opening, body, advice) if block)


def _printable(text: str) -> str:
    """Control characters could rewrite a terminal."""
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in text)


def html(title: str, lead: list[str], rows: Cells, facts: Facts, notes: list[str]) -> str:
    escape = html_text.escape

    def line(row: list[str] | tuple[str, str], tag: str) -> str:
        sides = ["left"] * _TEXT_COLUMNS + ["right"] * len(row)
        parts = (
            f'<{tag} style="text-align: {s}">{escape(c)}</{tag}>'
            for c, s in zip(row, sides, strict=False)
        )
        return f"<tr>{''.join(parts)}</tr>"

    return "\n".join(
        [
            # A notebook would typeset whatever stands between two dollar signs.
            '<div class="mathjax_ignore tex2jax_ignore">'
            + "".join(f"<p><b>{escape(sentence)}</b></p>" for sentence in lead),
            f"<table><caption>{escape(title)}</caption>",
            f"<thead>{line(rows[0], 'th')}</thead><tbody>",
            *(line(row, "td") for row in rows[1:]),
            "</tbody></table><table><tbody>",
            *(line(fact, "td") for fact in facts),
            "</tbody></table>",
            *(f"<p><b>Note:</b> {escape(note)}</p>" for note in notes),
            "</div>",
        ]
    )


def markdown(rows: Cells, notes: list[str]) -> str:
    def escape(cell: str) -> str:
        return re.sub(r"([\\`*_|<>$&]|~|\](?=[(:]))", r"\\\1", " ".join(cell.split()))

    lines = ["| " + " | ".join(map(escape, row)) + " |" for row in rows]
    rule = "|" + " :-- |" * _TEXT_COLUMNS + " --: |" * (len(rows[0]) - _TEXT_COLUMNS)
    return "\n".join([lines[0], rule, *lines[1:], *(f"\nNote: {escape(note)}" for note in notes)])


def escape_latex(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in " ".join(text.split()))


def latex(rows: Cells, notes: list[str]) -> str:
    def line(row: list[str]) -> str:
        figures = [
            re.sub(r"(?<!e)-(?=\d)", "$-$", escape_latex(cell)) for cell in row[_TEXT_COLUMNS:]
        ]
        symbol = re.sub(r"^(beta|gamma|rho)", r"$\\\1$", escape_latex(row[0]))
        return " & ".join([symbol, escape_latex(row[1]), *figures]) + r" \\"

    count = len(rows[0])
    cautions = [
        rf"\multicolumn{{{count}}}{{p{{0.7\linewidth}}}}{{\footnotesize {escape_latex(note)}}} \\"
        for note in notes
    ]
    opening = rf"\begin{{tabular}}{{{'l' * _TEXT_COLUMNS}{'r' * (count - _TEXT_COLUMNS)}}}"
    body = [r"\toprule", line(rows[0]), r"\midrule", *map(line, rows[1:]), r"\bottomrule"]
    return "\n".join([opening, *body, *cautions, r"\end{tabular}"])


def for_maketables(term: str) -> str:
    """Name a term for that package, which reads `variable[value]` and escapes nothing.

    Its labels, which escape a name for LaTeX, never reach a value. So a term whose value needs
    escaping becomes one plain name. Ordinary ones are left alone, so that a user's labels find
    them.
    """

    def factor(text: str) -> str:
        variable, bracket, rest = text.partition("[")
        value = rest.removesuffix("]").replace("][", ", ").replace("[", "(").replace("]", ")")
        if escape_latex(value) == value and (bracket or "C(" not in variable):
            return variable + (f"[{value}]" if bracket else "")
        variable = re.sub(r"C\(([^,]+?)(,.*)?\)", r"\1", variable)
        return f"{variable} ({value.removeprefix('T.')})" if bracket else variable

    return ":".join(map(factor, re.split(r"(?<=\]):", term)))
