import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, special

import cdajax
from experiments import cobrowsing, measures
from experiments.__main__ import STUDIES, main
from experiments.cases import logistic_data
from experiments.studies import adaptation, poisson_lognormal
from experiments.studies.tools import page, simulated, sites
from experiments.studies.tools.lab import Lab, Length
from tests.checks import Z_LIMIT, quadrature

TINY = "rows = 3000\nadaptation_steps = 60\ncda = { chains = 2, draws = 50, warmup = 0 }\n"


def run(*arguments):
    main([str(argument) for argument in arguments])


def config(folder, full=TINY):
    (folder / "study.toml").write_text(f"seed = 3\n[quick]\n{TINY}[full]\n{full}")
    return folder / "study.toml"


def autoregression(correlation, shape):
    noise = np.random.default_rng(0).standard_normal(shape) * np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise, axis=1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rows", "row", "full.row = 3000: Extra"),
        ("draws", "drwas", "full.cda.draws: Field required"),
        ("3000", '"3000"', "full.rows = '3000': "),
        ("chains = 2", "chains = 0", "full.cda.chains = 0: "),
    ],
)
def test_a_bad_config_is_refused_before_anything_runs(old, new, message, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        run("adaptation", "--quick", "--config", config(tmp_path, TINY.replace(old, new)), "--out", tmp_path / "out")
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_the_shipped_configs_pass_and_redrawing_needs_a_run(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        run("all", "--redraw", "--out", tmp_path)
    assert "holds no finished study" in capsys.readouterr().err


def test_a_study_writes_its_records_and_is_redrawn_without_sampling(tmp_path, monkeypatch, capsys):
    arguments = "adaptation", "--config", config(tmp_path), "--out", tmp_path
    run(*arguments)
    about, first = json.loads((tmp_path / "adaptation/about.json").read_text()), (tmp_path / "index.html").read_text()
    assert about["seed"] == 3 and about["versions"]["numpy"] == np.__version__ and about["hardware"]["cores"] > 0
    assert len(pd.read_csv(tmp_path / "adaptation/trace.csv")) == 60
    assert "<td>0.23<td>over draws" in first and "image/png" in first and "quick run" not in first

    monkeypatch.setattr(adaptation, "measure", lambda *_: 1 / 0)
    (tmp_path / "adaptation/figure.png").unlink()
    run(*arguments, "--redraw")
    assert (tmp_path / "index.html").read_text() == first
    with pytest.raises(SystemExit, match="1"):
        run(*arguments)
    assert "ZeroDivisionError" in capsys.readouterr().err and "<h2" not in (tmp_path / "index.html").read_text()


@pytest.mark.long
def test_the_traced_adaptation_is_the_packages():
    model = simulated.flat_model(*simulated.probit_data(3000, seed=0), link="probit")
    key, start = jax.random.key(0), {"beta": np.zeros(3)}
    last, _ = adaptation._adapt(model, key, start, 60, rows=np.arange(5))
    (state, _), _ = cdajax.paper.adaptation(model).run(key, start, 60)
    np.testing.assert_allclose(last["beta"], state.position["beta"], rtol=1e-6)


def test_a_failed_sampler_stops_its_study_with_the_reason(tmp_path):
    with pytest.raises(cdajax.InputError, match="PX failed.*does not suit"):
        Lab(0, tmp_path).run(simulated.one_event(10, "logit"), {"PX": Length(chains=1, draws=50).of("px_da")})


def test_text_on_the_page_stays_text():
    table = page._table(pd.DataFrame([["<b>", "a < b; <i>", "&", "<script>"]]))
    assert "<td>&lt;b&gt;<td>a &lt; b<br>&lt;i&gt;<td>&amp;<td>&lt;script&gt;" in table


def test_the_binned_posterior_matches_quadrature_over_every_row():
    X, y = logistic_data(1500, simulated.intercept_for(10, 1500), [1.0], seed=0)

    def logdensity(intercept, slope):
        eta = intercept[..., None] + slope[..., None] * X[:, 1]
        return special.log_expit(np.where(y, eta, -eta)).sum(-1)

    mean, sd, _ = quadrature(logdensity, [np.linspace(-11, -3, 81), np.linspace(-2, 4, 61)])
    np.testing.assert_allclose(simulated.logistic_moments(X[:, 1], y), (mean, sd), atol=2e-4)


@pytest.mark.end_to_end
def test_mixing_is_that_of_a_known_process_and_a_stuck_site_has_none():
    draws = autoregression(0.6, (2, 4000, 40))
    draws[1, :, 0] = 5 + 1e-14 * draws[0, :, 0]
    tables = sites.summarise("a", {}, draws[:, :, 1:])
    # The median of 39 estimates has a standard error of about 0.003, and their mean ESS one of about 0.003 too.
    np.testing.assert_allclose(tables["autocorrelation"]["med"], 0.6 ** np.arange(41), atol=Z_LIMIT * 0.004)
    assert tables["estimates"]["mean"].item() == pytest.approx(0.4 / 1.6, abs=Z_LIMIT * 0.003)
    assert measures.ess(draws)[0] == 0 and (measures.autocorrelation(draws)[:, 0] == 1).all()


def test_errors_are_in_posterior_standard_deviations():
    errors = measures.errors(7 + 3 * autoregression(0.6, (4, 5000, 1)), mean=6, sd=2).iloc[0]
    assert errors["mcse"] == pytest.approx(1.5 / np.sqrt(20_000 / 4), rel=0.15)
    assert (errors["mean_error"], errors["sd_ratio"]) == pytest.approx((0.5, 1.5), abs=Z_LIMIT * errors["mcse"])


def test_the_held_out_error_of_the_truth_is_poisson_noise():
    data = cobrowsing.simulate_traffic(20_000, 3)
    later = cobrowsing.simulate_next_period(data, seed=1)
    means = np.exp(later.X @ data.coefficients + data.effects)
    twice = (np.stack([[values, values]]) for values in (data.coefficients, data.effects))
    error = poisson_lognormal._quantities(*twice, later)[poisson_lognormal.RMSE]
    assert abs(error**2 - means.mean()) < Z_LIMIT * np.sqrt((means + 2 * means**2).sum()) / len(means)
    assert (later.X != data.X).any() and (later.y != data.y).any()


@pytest.mark.long
def test_every_study_runs_quickly(tmp_path):
    run("all", "--quick", "--out", tmp_path)
    text = (tmp_path / "index.html").read_text(encoding="utf-8")
    assert text.count("<h2") == text.count("<img") == text.count("A quick run") == len(STUDIES)
    ess = pd.read_csv(tmp_path / "massive_n/runs.csv").query("n == 1e14").set_index("label")["ess_per_1000"]
    assert ess["paper CDA"] > 10 * ess["DA"]
