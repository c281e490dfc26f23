"""What every paper gets from `PaperParams`, tried on a paper of one line: x' = r x (1 - x)."""

import importlib
import json
import pickle
import sys
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import metaweb_utils as mw
from metaweb_utils.model import variants
from metaweb_utils.params import BaseParams, parameter
from metaweb_utils.report import Finding, Report, exact, output, parameter_table
from metaweb_utils.report import settings as reading
from metaweb_utils.report.script import Script
from metaweb_utils.sweep import fingerprint

HARVEST = "def equations(x, p):\n    return p.r * x * (1 - x) - p.c * x\nparameters = {'c': 0.25}\n"


class Params(variants.PaperParams):
    r: float = parameter(1.0, "growth rate", source="paper")


def logistic(x, p):
    return p.r * x * (1 - x)


def harvested(x, p):
    return logistic(x, p) - p.c * x


def model(params):
    return params.build_model(logistic, ["alga"], {"r": params.r})


def growth(params, rng):
    """The rate at x = 1/2, by the function itself, so that nothing is compiled."""
    built = model(params)
    rate = built.equations(0.5, built.parameters)
    return {"rate": rate} if rate >= 0 else {"status": "shrinks"}


@pytest.fixture(autouse=True)
def paper(monkeypatch):
    monkeypatch.setattr(reading, "paper_of", lambda _: SimpleNamespace(**globals()))


def test_without_overrides_the_json_and_the_table_are_those_of_plain_params():
    class Plain(BaseParams):
        r: float = parameter(1.0, "growth rate", source="paper")

    for params in (Params(r=2), Params(r=2, equations=None, parameters={})):
        assert params.model_dump_json() == Plain(r=2).model_dump_json()
        assert params.model_dump(exclude_unset=True) == {"r": 2}
        assert parameter_table(params).data == parameter_table(Plain(r=2)).data
        assert params.variant == {}
        assert {params} == {Params(r=2)}


@pytest.mark.parametrize("as_table", [False, True])
def test_a_sweep_varies_the_names_in_parameters(as_table):
    over = {"c": [0, 0.5], "r": [2, 4]}
    params = Params(equations=harvested, parameters={"c": 9})
    result = mw.sweep(growth, params, over=pd.DataFrame(over) if as_table else over)
    assert (result.rate == result.r / 4 - result.c / 2).all()
    assert json.loads(result.attrs["params"])["equations"]["name"] == "harvested"


def test_functions_and_arrays_can_be_axes():
    over = {"equations": {"paper": logistic, "mine": harvested}, "w": {"far": [1, np.inf]}}
    result = mw.sweep(growth, Params(parameters={"c": 0.5, "w": [1, 2]}), over=over)
    assert result.rate.values.ravel().tolist() == [0.25, 0]


def test_values_are_frozen_compared_pickled_and_written_as_code():
    given = {"c": np.ones(2), "k": mw.per_patch({"a": 1}), "s": pd.Series({"alga": 2.0})}
    params = Params(equations=harvested, parameters=given)
    given["c"][0] = 5
    assert params.c.tolist() == [1, 1]
    assert pickle.loads(pickle.dumps(params.parameters)) == params.parameters
    assert Params(**params.model_dump()) == params != params.replace(k=mw.per_patch({"b": 1}))
    space = {}
    exec(Script().returning("dict", **params.variant), space)
    assert space["explored"]["parameters"] == params.parameters
    assert space["explored"]["equations"](0.5, SimpleNamespace(r=2, c=1)) == 0


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"parameters": {"r": 2}}, "cannot hold 'r': set the field"),
        ({"parameters": {"replace": 2}}, "rename it"),
        ({"parameters": {"c": "high"}}, "'c' must be a number"),
        ({"parameters": {"c": np.nan}}, "NaN"),
        ({"parameters": [1]}, "must be a dict"),
        ({"equations": "mine.py"}, "equations cannot be 'mine.py'"),
    ],
)
def test_bad_overrides_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        Params(**fields)


def test_a_value_that_the_papers_equations_do_not_read_is_warned_of():
    with pytest.warns(UserWarning, match="unknown parameter 'rr'"):
        model(Params(parameters={"rr": 1}))


def test_a_store_never_gives_one_function_the_runs_of_another(tmp_path):
    def rate(params):
        return mw.sweep(growth, params, store=tmp_path, spot_check=False).rate.item()

    scale = 2
    scaled = Params(equations=lambda x, p: scale * x)
    assert [rate(Params()), rate(scaled), rate(Params(equations=lambda x, p: x))] == [0.25, 1, 0.5]
    scale = 6
    assert [rate(scaled), rate(Params())] == [3, 0.25]
    assert sum(1 for _ in tmp_path.glob("*/*.npz")) == 4  # the last was read, and not run


def test_a_variants_file_and_the_module_beside_it_reach_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "beside_variant.py").write_text("def loss(x, p):\n    return p.c * x\n")
    (file := tmp_path / "mine.py").write_text(
        "from beside_variant import loss\n" + HARVEST.replace("p.c * x", "loss(x, p)")
    )
    fields = reading.read_variant(file, "toy/1").fields

    def measure(params, rng):
        return {"rate": params.equations(0.5, SimpleNamespace(r=4, c=params.c))}

    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster:
        params = variants.PaperParams(**fields)
        result = mw.sweep(measure, params, over={"c": [0, 1]}, scheduler=cluster)
    assert result.rate.values.ravel().tolist() == [1, 0.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "there is none at .*mine.py"),
        ("x = 1\ndef equations(x, p)\n", "mine.py, line 2: SyntaxError"),
        ("\n\nimport no_such_module\n", "mine.py, line 3: ModuleNotFoundError"),
        ("import numpy as equations\ndef growth(x, p): ...\n", "defines none of equations"),
        ("def equations(x, p):\n    return x[0], x[0]\n", "(?s)mine.py.*line 2.*returns 2 rates"),
        ("def equations(x, p):\n    return p.c * x\n", "(?s)line 2.*unknown parameter 'c'"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, message):
    if text:
        (tmp_path / "mine.py").write_text(text)
    with pytest.raises(ValueError, match=message):
        Report("toy/1", {"variant": str(tmp_path / "mine.py"), "out": tmp_path})


def run_notebook(out, name="toy/1", variant=None, typed=None, over=None):
    report = Report(name, {"variant": variant, "out": out, "scale": "paper"})
    if typed:
        report.follow(**typed)
    result = mw.sweep(growth, Params(**report.variant), over=over)
    report.figure(plt.figure(figsize=(1, 1)), name[-1], pd.DataFrame(), title="T", caption="C.")
    finding = Finding(f"Algae grow in {name}", "Figure 1")
    report.claim(f"Fast in {name}", exact(result.rate.max()), above=0.2, finding=finding)
    if report.variant:
        report.leave_out("Figure 2", "it is a closed form")
    report.finish()
    return output.read_manifest(out, name)


def test_a_variant_is_named_and_reproduces_nothing(tmp_path):
    (file := tmp_path / "mine.py").write_bytes(HARVEST.replace("\n", "\r\n").encode("utf-8-sig"))
    manifest = run_notebook(tmp_path, variant=file)
    assert manifest["variant"]["name"] == "mine.py"
    assert "the variant `mine.py`" in manifest["figures"][0]["caption"]
    assert manifest["left_out"] == ["Figure 2 is left out, because it is a closed form."]
    assert manifest["claims"][0]["estimate"] == 0.125
    assert output.read_claims(tmp_path)[0]["verdict"] == "does not hold"
    assert output.read_findings(tmp_path)[0]["status"] == "does not hold"


def test_a_verdict_names_the_runs_that_failed(tmp_path):
    variant = {"equations": harvested, "parameters": {"c": 0}}
    with pytest.warns(RuntimeWarning, match="1 of 2 runs"):
        run_notebook(tmp_path, variant=variant, over={"c": [0, 1]})
    for row in output.read_claims(tmp_path) + output.read_findings(tmp_path):
        assert "holds" in row.values()
        assert row["failed_runs"] == "1 of 2 runs of growth failed (shrinks: 1)"


def test_one_folder_never_silently_mixes_models(tmp_path):
    variant = {"equations": harvested, "parameters": {"c": 0}}
    before = run_notebook(tmp_path)
    with pytest.warns(UserWarning, match="holds results of the unchanged model"):
        assert run_notebook(tmp_path, variant=variant) == before
    with pytest.raises(ValueError, match="holds results of the variant harvested, parameters"):
        run_notebook(tmp_path / "variant", "toy/2")
    with pytest.warns(UserWarning, match="also holds results of other equations, from toy/1"):
        run_notebook(tmp_path / "variant", "toy/2", variant | {"parameters": {"c": 0.1}})


def test_a_typed_function_is_a_variant_only_if_its_arithmetic_differs(tmp_path):
    def renamed(n, p):
        room = 1 - n
        return p.r * n * room

    same = run_notebook(tmp_path / "a", typed={"equations": renamed})
    assert same["claims"][0]["verdict"] == "reproduced"
    other = run_notebook(tmp_path / "b", typed={"equations": lambda x, p: p.r * x})
    assert (other["claims"][0]["verdict"], other["claims"][0]["estimate"]) == ("holds", 0.5)


def test_only_an_edit_to_the_code_parts_equations_from_their_kernel(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(fingerprint, "path_of", lambda module: tmp_path / f"{module}.py")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (file := tmp_path / "toy_equations.py").write_text(HARVEST)
    module = importlib.import_module("toy_equations")
    digest = variants.code_digest(module)
    file.write_text("# A comment\n" + HARVEST)
    assert variants.code_digest(importlib.reload(module)) == digest
    file.write_text(HARVEST.replace("- p.c", "+ p.c"))
    assert variants.code_digest(importlib.reload(module)) != digest
