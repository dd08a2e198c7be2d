import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

import cdajax
from cdajax.commands.outputs import write_outputs
from cdajax.inference.saved_fits import without_data
from cdajax.report import plots
from tests.report.made_up import result_of, scattered

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

NAMES = ["<script>alert(1)</script>", r"$\frac{a}{$ & $b$", "{{ 7 * 7 }}", "\x1b[2J\nNo problems found", "東京"]
FRAME = pd.DataFrame({"y": np.arange(200) % 5 == 0, "x": np.arange(200.0), "g": np.arange(200) // 8})


class Page(HTMLParser):
    """A page's elements, its text, and the pieces of text in each of its figures."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.figures = set(), "", []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        for address in (value for name, value in attrs if name in ("src", "href")):
            assert address.startswith("data:image/svg+xml;base64,")
            image = ElementTree.fromstring(base64.b64decode(address.partition(",")[2]))
            self.figures.append([element.text for element in image.findall(".//{*}text")])

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def page_of(tmp_path):
    def page_of(model, result):
        cdajax.write_report(model, result, tmp_path / "report.html")
        return Page(tmp_path / "report.html")

    return page_of


@pytest.fixture(scope="module")
def model():
    return cdajax.from_formula("y ~ x", FRAME)


@pytest.mark.end_to_end
def test_the_page_has_every_part_and_leaves_matplotlib_alone(model, page_of):
    result = result_of(model, {"beta": scattered([-1.4, 0], np.array([0.1, 1e-3]))}, sampler_reason="a pilot said so")
    with matplotlib.rc_context({"text.usetex": True}):  # the caller's settings must not reach the figures
        before = dict(matplotlib.rcParams)
        page = page_of(model, result)
        assert dict(matplotlib.rcParams) == before and not matplotlib.pyplot.get_fignums()
    for words in [
        "No problems found",
        "y ~ x",
        "200 rows, 40 events",
        "cda (a pilot said so)",
        "Normal(0, 10)",
        "odds ratio",
    ]:
        assert words in page.text
    intervals, bins, chains = page.figures
    assert (
        "x (per 58)" in intervals
        and "observed" in bins
        and {"Intercept", "x", "rank among all draws shown"} < {*chains}
    )


@pytest.mark.end_to_end
def test_each_interval_lies_beside_its_label():
    with plots.plotting():
        axes = plots.plot_intervals(list("abc"), scattered([5, -5, 0], 0.01, 1), "").axes[0]
    points = [line.get_xydata()[0] for line in axes.lines[:-1]]
    for label, place, center in zip(axes.get_yticklabels(), axes.get_yticks(), [5, -5, 0], strict=True):
        assert {round(x) for x, y in points if y == place} == {center}, label
    assert [label.get_text() for label in axes.get_yticklabels()] == list("abc")


@pytest.mark.end_to_end
def test_labels_stay_text_in_the_page_its_figures_and_the_terminal(tmp_path, capsys):
    X = np.random.default_rng(0).integers(0, 2, (200, len(NAMES)))
    X[FRAME.y, 0] = 0  # so that the verdict names it
    model = cdajax.from_arrays(X, FRAME.y, names=NAMES, groups={"<b>": np.where(FRAME.g % 2, "<i>", "<u>")})
    draws = {"beta": scattered(np.zeros(5), 0.1), "sd_<b>": scattered(1, 0.1), "u_<b>": scattered([0, 0], 0.1)}
    draws["beta"][0, :, 3] += 1
    write_outputs(model, result_of(model, draws), tmp_path)
    page, printed = Page(tmp_path / "report.html"), capsys.readouterr().out
    assert not page.tags & {"script", "b", "i", "u"} and "u_<b>[<i>]" in page.text
    for name in [*NAMES[:3], r"\x1b[2J\nNo problems found", NAMES[4]]:
        assert name in page.text and name in page.figures[0] and name in printed
    assert "\x1b" not in printed and "\nNo problems found" not in printed
    written = pd.read_csv(tmp_path / "summary.csv")["parameter"][:5]
    assert list(written) == [name.replace("\x1b", r"\x1b") for name in NAMES]


@pytest.mark.parametrize(
    "spoil, words, figures",
    [
        (lambda x: x[:1], "two halves of the one chain", 3),
        (lambda x: x[:, :2], "convergence cannot be checked", 3),
        (lambda x: x[:1, :1], "nothing to trace", 2),
        (lambda x: x.reshape(200, 10, 2), "4 of the 200 chains", 3),
        (lambda x: x * 0, "4 of 4 chains never moved", 3),
        (lambda x: np.concatenate([x, x[:1] * [1, 0]]), "1 of 5 chains never moved in x,", 3),
        (lambda x: x * np.nan, "not finite", 0),
    ],
    ids=["one chain", "two draws", "one draw", "many chains", "stuck", "partly stuck", "not finite"],
)
@pytest.mark.end_to_end
def test_odd_runs_are_reported(model, page_of, spoil, words, figures):
    page = page_of(model, result_of(model, {"beta": spoil(scattered([-1.4, 0], 1e-3))}))
    assert words in page.text and len(page.figures) == figures


def test_a_large_model_makes_a_small_page(page_of, tmp_path):
    rng = np.random.default_rng(0)
    model = cdajax.from_arrays(rng.normal(size=(6000, 100)), rng.poisson(1, 6000), family="poisson", groups=range(6000))
    effects = scattered(np.arange(6000) / 6000, 1e-6, 2, 10)
    draws = {"beta": scattered(np.zeros(100), 0.01, 2, 10), "sd_group": scattered(1, 0.1, 2, 10), "u_group": effects}
    page = page_of(model, result_of(model, draws, left_out=["u_group"]))
    assert "u_group[5999]" in page.text and "u_group[3000]" not in page.text and "x99" in page.text
    assert "No draws of u_group were kept" in page.text
    assert "only rough" in page.text and (tmp_path / "report.html").stat().st_size < 400_000


def test_bad_arguments(model, tmp_path):
    result = result_of(model, {"beta": scattered([0, 0], np.nan)})
    for arguments, message in [
        ((result, model, tmp_path / "r.html"), "Pass the model first"),
        ((cdajax.from_formula("y ~ g", FRAME), result, tmp_path / "r.html"), "formula is y ~ x"),
        ((cdajax.from_formula("y ~ x", FRAME[:50]), result, tmp_path / "r.html"), "num_rows is 200"),
        ((without_data(model), result, tmp_path / "r.html"), "Build the model again"),
        ((model, result, tmp_path), "must name a file"),
        ((model, result, tmp_path / "no" / "r.html"), "Cannot write"),
    ]:
        with pytest.raises(cdajax.InputError, match=message):
            cdajax.write_report(*arguments)
    assert not list(tmp_path.iterdir())


def test_a_failure_in_plotting_loses_nothing_and_leaves_no_stale_page(model, tmp_path, monkeypatch, capsys):
    (tmp_path / "report.html").write_text("an earlier fit")
    monkeypatch.setattr(plots, "plot_intervals", lambda *arguments: 1 / 0)
    with pytest.warns(UserWarning, match="saved, but report.html is not"):
        write_outputs(model, result_of(model, {"beta": scattered([-1.4, np.log(2)], 1e-6)}), tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"posterior.nc", "summary.csv"}
    assert "2.000 (2.000, 2.000)" in capsys.readouterr().out
