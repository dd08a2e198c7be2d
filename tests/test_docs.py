"""The examples in the manual run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {str(path.relative_to(ROOT)): path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
EXAMPLES = {page: re.findall(r"```python\n(.*?)```", text, re.DOTALL) for page, text in sorted(PAGES.items())}
QUICK = ("README.md", "docs/tutorial.md")

# What a page's examples take for granted that the reader has.
SETTING = """
import jax, numpy as np, cdajax
rng, key = np.random.default_rng(0), jax.random.key(0)
frame = {"player": np.arange(300) // 10, "year": np.arange(300) % 10, "AB": rng.integers(100, 500, 300)}
frame["triples"] = rng.binomial(frame["AB"], 0.005 * rng.lognormal(0, 0.5, 30)[frame["player"]])
model = cdajax.from_formula("triples ~ year", frame, family="binomial", trials="AB")
position = model.initial_position()
"""
ASSUME_SETTING = ("docs/mixed-models.md", "docs/paper.md")


@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=() if page in QUICK else pytest.mark.long) for page in EXAMPLES if EXAMPLES[page]]
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in [SETTING] * (page in ASSUME_SETTING) + EXAMPLES[page]:
        exec(compile(block, page, "exec"), names)


def anchors(text):
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", sorted(PAGES))
def test_every_link_leads_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", PAGES[page], flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = (ROOT / page).parent / name if name else ROOT / page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target.read_text("utf-8")), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    assert not [page for page in PAGES if page != "README.md" and f"({page})" not in PAGES["README.md"]]
