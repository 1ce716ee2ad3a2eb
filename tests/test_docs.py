"""The manual's code runs, and its list of names is the package's."""

import re
import runpy
import warnings
from pathlib import Path

import pytest
from samples import wide_frame

import bundlejax as bj

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def numbers_in(text):
    """Each with the unit of its last digit, which a whole number may not be off by."""
    found = re.finditer(r"-?\d+(?:\.(\d+))?(e-\d+)?", text)
    return [
        (float(m[0]), float("1" + (m[2] or "")) / 10 ** len(m[1]) if m[1] else 0) for m in found
    ]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))


LONG = {"jax.md", "own-scores.md", "tutorial-pricing.md", "tutorial-referee.md"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.extended] * (page.name in LONG))
        for page in filter(code_of, PAGES)
    ],
)
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"week": "period", "season": "w_cookout", "habit": "w_codisplay"}
    wide_frame(panel=True).rename(columns=names).to_csv("purchases.csv")
    variables = {}
    for code, shown in re.findall(
        r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", page.read_text(), re.S
    ):
        exec(compile(code, page.name, "exec"), variables)
        printed = capsys.readouterr().out
        if shown:
            # The number of steps follows the machine's rounding.
            printed, shown = (re.sub(r"\d+ steps", "", text) for text in (printed, shown))
            assert re.findall("[A-Za-z]{2,}", printed) == re.findall("[A-Za-z]{2,}", shown)
            for (found, _), (figure, unit) in zip(*map(numbers_in, (printed, shown)), strict=True):
                assert found == pytest.approx(figure, rel=0.05, abs=1.5 * unit)


def test_the_page_on_jax_shows_its_three_examples():
    page = (ROOT / "docs" / "jax.md").read_text()
    included = re.findall(r'^--8<-- "(examples/\w+\.py):\d+"$', page, re.M)
    assert len(included) == 3 and all((ROOT / path).exists() for path in included)


def test_the_reference_has_every_public_name():
    names = re.findall(r"^::: bundlejax\.(\w+)", (ROOT / "docs" / "reference.md").read_text(), re.M)
    assert set(names) == set(bj.__all__) - {"__version__"}


def test_the_api_page_lists_every_public_name():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "api.md").read_text(), re.M)
    listed = {name for row in rows for name in re.findall(r"(?:^|, )`(\w+)", row)}
    assert listed == set(bj.__all__) - {"__version__"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_are_whole(page):
    """A stray line, or a row of another width, breaks a table without failing the site's build."""
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.S)
    for paragraph in prose.strip().split("\n\n"):
        if re.search(r"^\|", paragraph, re.M):
            widths = {len(re.findall(r"(?<!\\)\|", row)) for row in paragraph.strip().split("\n")}
            assert len(widths) == 1 and "| --- |" in paragraph, paragraph


@pytest.mark.slow
def test_the_first_example_finds_complements_and_gives_no_warning(capsys):
    with warnings.catch_warnings(action="error", category=bj.BundleWarning):
        runpy.run_path(str(ROOT / "examples" / "simulated.py"))
    assert "Goods 1 and 2 are complements" in capsys.readouterr().out
