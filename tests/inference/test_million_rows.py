"""The peak memory of whole processes that work on a million rows and 4,000 draws. Run with -s to see the figures."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cdajax
from tests.inference.fits import made_up_fit

STATUS = Path("/proc/self/status")
pytestmark = [pytest.mark.long, pytest.mark.skipif(not STATUS.exists(), reason="the peak is read as Linux gives it")]

ROWS = 1_000_000
FORMULA = "y ~ bs(x, df=4) + scale(z) + a"


def simulate(rows, groups):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.random(rows), "z": rng.normal(size=rows), "a": rng.choice(list("uvwxy"), rows)})
    labels = np.char.zfill(rng.integers(0, groups, rows).astype(str), 5)
    return frame.assign(g=labels, y=(rng.random(rows) < 2e-4 * np.exp(frame.z)).astype(int))


def peak_gigabytes(code, folder):
    ending = f"print(next(line for line in open('{STATUS}') if 'VmHWM' in line).split()[1])"
    printed = subprocess.check_output([sys.executable, "-c", f"{code}\n{ending}"], cwd=folder, text=True)
    peak = int(printed.split()[-1]) * 1024 / 1e9
    print(f"{printed}peak: {peak:.2f} GB")
    return peak


def test_the_command_predicts_a_million_rows_in_2_gigabytes(tmp_path):
    model = cdajax.from_formula(f"{FORMULA} + (1|g)", simulate(20_000, 1000))
    result, new = made_up_fit(model, chains=4, draws=1000), simulate(ROWS, 1100)
    cdajax.save(model, result, tmp_path)
    new.to_csv(tmp_path / "new.csv", index=False)
    code = "from cdajax.cli import app; app('predict . new.csv --out out.csv --id g'.split(), standalone_mode=False)"
    assert peak_gigabytes(code, tmp_path) < 2
    written = pd.read_csv(tmp_path / "out.csv", index_col="row").drop(columns="g")
    assert len(written) == ROWS
    np.testing.assert_allclose(written[::9973], cdajax.predict(model, result, new[::9973], interval=0.95))


def test_a_million_rows_are_fitted_and_cross_validated_in_2_gigabytes(tmp_path):
    simulate(ROWS, 2).to_parquet(tmp_path / "rows.parquet")
    code = f"""
import pandas, cdajax
model = cdajax.from_formula({FORMULA!r}, pandas.read_parquet("rows.parquet"))
loo = cdajax.loo(model, cdajax.sample(model, progress=False))
print(loo)
assert loo.n_data_points == {ROWS} and 8 < (loo.p if hasattr(loo, "p") else loo.p_loo) < 12  # ten coefficients
"""
    assert peak_gigabytes(code, tmp_path) < 2
