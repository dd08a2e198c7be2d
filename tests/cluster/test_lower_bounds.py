import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("python3.11"), reason="the oldest dependencies go with Python 3.11")
def test_the_oldest_dependencies_pass_the_quick_tests():
    subprocess.run([Path(__file__).parents[2] / ".ci" / "lower-bounds"], check=True)
