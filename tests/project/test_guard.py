"""`metaweb check` can fail: a constant changed by 1% no longer gives the full-scale results."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import metaweb_utils

ROOT = Path(__file__).parents[2]
CHANGES = {
    "adaptive_hybrid": "efficiency",
    "directed_dispersal": "mortality",
    "spatial_predictability": "interaction_strength",
    "stochastic_migration": "attack_rate",
}
AUDIT = """
import sys
from pathlib import Path
from metaweb_utils.runner.check import audit
figures = Path(sys.argv[1])
notebooks = (f"{sys.argv[2]}/{path.stem}" for path in sorted(figures.glob(f"{sys.argv[2]}/*.json")))
print(next((problem for name in notebooks for problem in audit(name, figures, figures)), ""))
"""


@pytest.mark.parametrize(("paper", "constant"), CHANGES.items())
def test_a_changed_constant_is_caught(tmp_path, paper, constant):
    def audit():
        command = [sys.executable, "-B", "-c", AUDIT, ROOT / "figures", paper]
        variables = os.environ | {"PYTHONPATH": str(tmp_path)}
        return subprocess.check_output(command, cwd=tmp_path, env=variables, text=True).strip()

    package = shutil.copytree(Path(metaweb_utils.__file__).parent, tmp_path / "metaweb_utils")
    source = package / paper / "params.py"
    default = rf"( {constant}: \w+ = \w+\(\s*)([\d.]+)"
    changed, count = re.subn(default, r"\g<1>1.01 * \2", source.read_text(encoding="utf-8"))
    assert count == 1
    source.write_text(changed, encoding="utf-8")
    assert re.search(r"full-scale replicate \d+ of .* a drift of", audit())
