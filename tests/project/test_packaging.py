import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import yaml
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "metaweb_utils"


def test_the_conda_environment_agrees_with_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [Requirement(r) for r in project["dependencies"] + extras["cluster"] + extras["test"]]
    expected = {f"{r.name}{r.specifier}" for r in wanted if r.name != "metaweb"}
    # conda has no extras, and h5netcdf's is named after the package that it adds.
    expected |= {extra for r in wanted if r.name != "metaweb" for extra in r.extras}
    *listed, by_pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert set(listed) == expected | {f"python{project['requires-python']}", "pip"}
    assert by_pip == {"pip": ["--editable ."]}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def parts_used(folder):
    names = {name for path in (PACKAGE / folder).rglob("*.py") for name in imports(path)}
    return {name.split(".")[1] for name in names if name.startswith("metaweb_utils.")}


def papers():
    return {path.parent.name for path in ROOT.glob("notebooks/*/1_model.ipynb")}


def test_data_moves_one_way():
    assert parts_used("kernels") == {"kernels"}
    for part in papers() | {"sweep", "report", "runner"}:
        assert not parts_used(part) & (papers() - {part})


def test_the_models_import_no_plotting_or_cluster_library():
    code = f"import sys; from metaweb_utils import {', '.join(papers())}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "distributed"} & set(loaded)
