"""One page, with its figures inside it, that sets the paper's values beside ours."""

import base64
from collections.abc import Mapping
from html import escape
from pathlib import Path
from types import ModuleType

import pandas as pd

from experiments.studies.tools.records import read_about

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>The paper's studies, run with cdajax</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
h2 { margin-top: 3rem } img { max-width: 100% } div { overflow-x: auto } small { color: #555 }
table { border-collapse: collapse; width: 100%; min-width: 44rem; table-layout: fixed; margin-bottom: 1rem }
th, td { text-align: left; vertical-align: top; padding: .4rem .6rem; border-bottom: 1px solid #ddd }
th:first-child { width: 15% } th:nth-child(3) { width: 36% }
td:last-child { color: #555 } strong { color: #a30 }
</style>
<h1>The paper's studies, run with cdajax</h1>
<p>The paper is Duan, Johndrow and Dunson, “Scaling up Data Augmentation MCMC via Calibration” (arXiv version).
“Paper CDA” is its algorithm, and “default” is what <code>cdajax.sample</code> runs. Unless a row says otherwise, ESS is
ArviZ's bulk ESS of the worst parameter. Seconds are from different machines, and cannot be compared with the paper's.
"""


def _table(findings: pd.DataFrame) -> str:
    rows = ["<tr><th>Quantity<th>Paper<th>Ours<th>Note"]
    for quantity, *values, note in findings.itertuples(index=False):
        stacked = ["<br>".join(map(escape, value.split("; "))) for value in values]
        rows.append("<tr><td>" + "<td>".join([escape(quantity), *stacked, escape(note)]))
    return "<div><table>\n" + "\n".join(rows) + "\n</table></div>"


def _section(study: ModuleType, folder: Path) -> list[str]:
    about = read_about(folder)
    title, _, description = (study.__doc__ or "").partition("\n")
    parts = [f'<h2 id="{folder.name}">{escape(title)}</h2>', f"<p>{escape(description.strip())}"]
    if about["quick"]:
        parts.append("<p><strong>A quick run, with less data and fewer steps than the paper's.</strong>")
    parts.append(_table(pd.read_csv(folder / "findings.csv", dtype=str, keep_default_na=False)))
    data = base64.b64encode((folder / "figure.png").read_bytes()).decode()
    parts.append(f'<img alt="{escape(title)}" src="data:image/png;base64,{data}">')
    facts = ", ".join(f"{key} {value}" for key, value in (about["versions"] | about["hardware"]).items())
    links = ", ".join(f'<a href="{folder.name}/{name}.csv">{name}</a>' for name in map(escape, about["tables"]))
    return [*parts, f"<p><small>Numbers: {links}. Seed {about['seed']}, {escape(facts)}.</small>"]


def write_page(studies: Mapping[str, ModuleType], out: Path) -> Path:
    """Write ``index.html``, with a section for each study that has finished in `out`, in this run or an earlier one."""
    finished = [name for name in studies if (out / name / "figure.png").exists()]
    sections = [part for name in finished for part in _section(studies[name], out / name)]
    (out / "index.html").write_text("\n".join([_HEAD, *sections, "</html>\n"]), encoding="utf-8")
    return out / "index.html"
