"""The examples in the manual run, and its links lead somewhere."""

import importlib.util
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer.main

from cdajax import cli

ROOT = Path(__file__).parents[1]
PAGES = {str(path.relative_to(ROOT)): path.read_text("utf-8") for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]}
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


def run_python(page):
    names = {"__name__": "__main__"}
    for block in [SETTING] * (page in ASSUME_SETTING) + EXAMPLES[page]:
        exec(compile(block, page, "exec"), names)
    return names


def write_the_readers_files(new):
    rng, rows = np.random.default_rng(0), 600
    claims = pd.DataFrame({"age": rng.integers(18, 80, rows), "years": rng.random(rows) + 0.5})
    claims = claims.assign(region=rng.choice(list("abcdef"), rows), n=rng.poisson(0.3 * claims["years"]))
    claims.to_csv("claims.csv", index=False)
    claims.head().to_csv("new_policies.csv", index=False)
    pd.DataFrame(new).rename_axis("policy").to_csv("new.csv")
    shutil.copy(ROOT / "cdajax" / "data" / "flights.csv.gz", ".")


@pytest.mark.parametrize("page", QUICK)
def test_the_first_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "posterior" in run_python(page)["result"]


@pytest.mark.long
@pytest.mark.parametrize("page", [page for page in EXAMPLES if EXAMPLES[page]])
def test_the_examples_run_with_their_commands_and_job_files(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_the_readers_files(run_python(page).get("new"))
    runs = [words[1:] for words in commands(PAGES[page]) if words[:2] in (["cdajax", "fit"], ["cdajax", "predict"])]
    for number, job in enumerate(re.findall(r"```toml\n(.*?)```", PAGES[page], re.DOTALL)):
        Path(f"{number}.toml").write_text(job, "utf-8")
        runs.append(["compare" if "samplers" in job else "run", f"{number}.toml"])
    for words in runs:
        with pytest.raises(SystemExit) as stop:
            cli.main(words)
        assert stop.value.code == 0, words


def commands(text):
    """Return the commands in a page's shell blocks and in its inline code, as lists of words."""
    blocks = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).replace("\\\n", "").replace("&&", "\n")
    inline = re.findall(r"`((?:pytest|python) [^`]*)`", re.sub(r"```.*?```", "", text, flags=re.DOTALL))
    return [words for line in [*blocks.splitlines(), *inline] if (words := shlex.split(line, comments=True))]


@pytest.mark.parametrize("page", sorted(PAGES))
def test_every_command_names_flags_modules_and_files_that_exist(page):
    for program, *words in commands(PAGES[page]):
        if program.endswith("cdajax"):
            typer.main.get_command(cli.app).commands[words[0]].make_context(words[0], words[1:])
        if program == "python" and words[0] == "-m":
            assert importlib.util.find_spec(words[1]), words
        for word in words:
            assert not word.startswith(("tests/", "docs/", "configs/")) or (ROOT / word).exists(), word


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
