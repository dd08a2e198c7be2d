import time

import cdajax
from cdajax.sampling import progress


def test_a_log_names_each_stage(capsys):
    cdajax.sample(cdajax.from_arrays([[1.0]], [30], family="poisson"))
    stages = dict.fromkeys(line.split()[1].strip(",") for line in capsys.readouterr().err.splitlines())
    assert list(stages) == ["approximating", "tuning", "warm-up", "sampling", "checking"]


def test_a_log_is_never_silent_and_says_how_long_is_left(monkeypatch, capsys):
    def wait_for(text):
        for _ in range(1000):
            if text in capsys.readouterr().err:
                return True
            time.sleep(0.01)

    now = 0
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0.01)
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: now}))
    with progress.progress_reporter(True) as report:
        report("tuning", 0, 0)
        now = 7
        assert wait_for("cdajax: tuning, 0:00:07 so far\n")
        report("sampling", 100, 1000)
        now = 27
        report("sampling", 200, 1000)
        now = 28
        assert wait_for("cdajax: sampling 200/1000, about 0:02:40 left\n")
