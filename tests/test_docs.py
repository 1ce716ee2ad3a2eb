"""The manual's code runs, and its list of names is the package's."""

import re
import runpy
from pathlib import Path

import pytest
from samples import wide_frame

import bundlejax as bj

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(code_of, PAGES)], ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"week": "period", "season": "w_cookout", "habit": "w_codisplay"}
    wide_frame(panel=True).rename(columns=names).to_csv("purchases.csv")
    exec(compile(code_of(page), page.name, "exec"), {})


@pytest.mark.slow
def test_the_first_example_recovers_the_truth(capsys):
    runpy.run_path(str(ROOT / "examples" / "simulated.py"))
    printed = capsys.readouterr().out
    estimates = [float(value) for value in re.findall(r"[xw]2 +(\S+)", printed)[:2]]
    assert estimates == pytest.approx([1, 1], abs=0.6) and "certified global" in printed


def test_the_grocery_example_builds_its_tables():
    example = runpy.run_path(str(ROOT / "examples" / "grocery.py"))
    table = example["build_table"]()
    cross, panel = example["cross_section"](table), example["panel"](table)
    assert cross.n_agents > 1500 and panel.n_periods == 51
    assert table.price_dogs.median() == pytest.approx(1, abs=0.1)
    assert 0.01 < (table.y_dogs & table.y_buns).mean() < 0.1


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
