"""The measures on a user's equations, against changed parameters and against the engine."""

import importlib.util
import runpy
from pathlib import Path

import numpy as np
import pytest

import metaweb_utils as mw
from metaweb_utils import spatial_predictability as spatial
from metaweb_utils.spatial_predictability import equations, jacobian

SMALL = spatial.Params(n_species=6, connectance=0.5, n_patches=5, coupling=0.7)
EXAMPLE = Path(__file__).parents[2] / "notebooks/spatial_predictability/interference.py"


def stronger(x, p):
    return x * (p.r - x + p.c * (p.a @ x))


def faster(here, there, p):
    return p.c * equations.migration(here, there, p)


def shared_gut(x, p):
    """A predator's intake levels off with all its food, so its prey affect each other."""
    effort = 1 / (1 + p.eats @ x)
    return x * (p.r - x + effort * (np.maximum(p.a, 0) @ x) + np.minimum(p.a, 0) @ (effort * x))


def follow_prey(here, there, p):
    return equations.migration(here, there, p) * (1 + p.eats @ there) / (1 + p.eats @ here)


def seek_growth(here, there, p):
    return equations.migration(here, there, p) * (1 + 0.2 * np.tanh(p.there.r - p.r))


def cubic_growth(x, p):
    return x * (p.r + p.r**3 - x + p.a @ x)


def crowded_plants(x, p):
    return equations.lotka_volterra(x, p) - p.web.basal * x**3


def results(params, measure=spatial.predictability, **options):
    found = mw.sweep(measure, params, replicates=6, seed=3, **options)
    assert (found.status == "ok").all()
    return found.drop_vars("status").to_dataarray().values


@pytest.mark.parametrize("changes", [{}, {"error_on": "all", "patches_lost": 2}], ids=str)
@pytest.mark.parametrize(
    ("variant", "field"),
    [
        ({"equations": stronger}, {"interaction_strength": 3}),
        ({"movement": faster}, {"coupling": 2.1}),
    ],
    ids=["equations", "movement"],
)
def test_a_changed_term_gives_the_results_of_the_equal_parameter(variant, field, changes):
    mine = SMALL.replace(**variant, **changes, parameters={"c": 3})
    equal = SMALL.replace(**field, **changes)
    for measure in (spatial.predictability, spatial.resilience):
        np.testing.assert_allclose(results(mine, measure), results(equal, measure), rtol=1e-9)
    assert not np.allclose(results(mine), results(SMALL.replace(**changes)), equal_nan=True)
    runs = [spatial.simulate(params, press=0.5, duration=3) for params in (mine, equal)]
    for name in ("abundance", "expected"):
        np.testing.assert_allclose(runs[0][name], runs[1][name], rtol=1e-5)


def test_a_sweep_varies_a_users_parameter():
    mine = SMALL.replace(equations=stronger, parameters={"c": 1})
    expected = results(SMALL, over={"interaction_strength": [0.5, 2]})
    np.testing.assert_allclose(results(mine, over={"c": [0.5, 2]}), expected, rtol=1e-9)


def test_the_papers_own_functions_change_nothing():
    paper = spatial.model(SMALL, seed=9)
    again = SMALL.replace(equations=paper.equations, movement=paper.movement)
    np.testing.assert_array_equal(results(again), results(SMALL))


@pytest.mark.parametrize(
    "variant",
    [
        {"equations": shared_gut},
        {"movement": follow_prey},
        {"movement": seek_growth},
        {"equations": cubic_growth},
        {"equations": crowded_plants},
        {"equations": stronger, "parameters": {"c": mw.per_patch([1, 2, 3, 4, 5])}},
        {name: runpy.run_path(str(EXAMPLE))[name] for name in ("equations", "parameters")},
    ],
    ids=lambda variant: next(iter(variant.values())).__name__,
)
def test_the_equilibrium_holds_and_the_jacobian_is_the_engines(variant):
    params = SMALL.replace(**variant, patches_lost=1)
    for seed in range(2):
        model, start = spatial.model(params, seed), spatial.start(params, seed)
        assert abs(model.rates(start)).max() < 1e-9
        shown = spatial.community(params, seed)
        found = shown.jacobian.values.transpose(1, 0, 3, 2).reshape(24, 24)
        np.testing.assert_allclose(found, model.jacobian(start), atol=1e-8)
        net, predicted = (
            np.einsum("lilj->ij", shown[name].values)[shown.eats.values] / 4
            for name in ("net_effect", "predicted_effect")
        )
        scores = spatial.predictability(params, seed)
        assert scores["net_effect"] == pytest.approx(net.mean())
        assert scores["predictability"] == np.mean(net * predicted > 0)


def test_a_run_follows_the_engine():
    params = SMALL.replace(equations=shared_gut, movement=follow_prey, tolerance=1e-8)
    start = 1.5 * spatial.start(params)
    ours = spatial.simulate(params, press=0, duration=2, start=start).abundance[-1]
    engine = spatial.model(params).simulate(start, 2, tolerance=1e-9).abundance[-1]
    np.testing.assert_allclose(ours.T, engine, rtol=1e-5)


def test_values_for_each_patch_stay_with_their_patch():
    values = np.arange(1.0, 6)
    params = SMALL.replace(parameters={"s": mw.per_patch(values)}, patches_lost=2, coupling=0)
    shown = spatial.community(params, seed=4)
    expected = -values[shown.patch.values, None] * shown.equilibrium.values
    np.testing.assert_allclose(np.einsum("lili->li", shown.jacobian), expected)


@pytest.mark.parametrize("error_on", ["interactions", "all"])
def test_links_keep_their_errors_and_new_entries_get_their_own(error_on):
    def factors(**variant):
        shown = spatial.community(SMALL.replace(error_on=error_on, **variant), seed=1)
        return (shown.misjudged_jacobian / shown.jacobian.where(shown.jacobian != 0)).values

    paper, mine = factors(), factors(equations=shared_gut, movement=follow_prey)
    old, within = np.isfinite(paper), np.eye(5, dtype=bool)[:, None, :, None]
    np.testing.assert_allclose(mine[old], paper[old])
    new = np.isfinite(mine) & ~old
    assert (new & within).any() and (mine[new & within] != 1).all()
    assert set(mine[new & ~within] != 1) == {error_on == "all"}


def test_an_edit_to_the_equations_file_moves_the_measure(tmp_path, monkeypatch):
    before, expected = results(SMALL), results(SMALL.replace(interaction_strength=3))
    source = Path(equations.__file__).read_text(encoding="utf-8")
    (edited := tmp_path / "edited.py").write_text(source.replace("+ p.a", "+ 3 * p.a"), "utf-8")
    spec = importlib.util.spec_from_file_location("edited", edited)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    monkeypatch.setattr(jacobian, "equations", module)
    np.testing.assert_allclose(results(SMALL), expected, rtol=1e-9)
    assert not np.allclose(before, expected, equal_nan=True)


def test_a_changed_value_that_a_function_reads_takes_effect():
    def mine(x, p):
        return x * (p.r - x + strength * (p.a @ x))

    params = SMALL.replace(equations=mine)
    for strength in (1, 3):
        expected = results(SMALL.replace(interaction_strength=strength))
        np.testing.assert_allclose(results(params), expected, rtol=1e-9)


def test_a_web_too_large_to_record_follows_its_equations(monkeypatch):
    params = SMALL.replace(equations=shared_gut, movement=follow_prey)
    recorded = results(params)
    monkeypatch.setattr(jacobian, "_MOST_RECORDED", 0)
    monkeypatch.setattr(jacobian, "_recorded", {})
    np.testing.assert_allclose(results(params), recorded, rtol=1e-9)
    for wrong in (lambda x, p: x * (p.r - abs(x)), lambda x, p: x * (p.r - p.t * x)):
        with pytest.raises(ValueError, match="must be smooth"):
            spatial.predictability(SMALL.replace(equations=wrong), 0)


def test_two_variants_never_share_stored_runs(tmp_path):
    def mine(factor):
        return SMALL.replace(equations=lambda x, p: x * (p.r - x + factor * (p.a @ x)))

    for factor in (1, 3):
        found = results(mine(factor), store=tmp_path, spot_check=False)
        expected = results(SMALL.replace(interaction_strength=factor))
        np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("variant", "status"),
    [
        ({"equations": lambda x, p: x * (p.r + np.log(x - 0.9))}, "not finite"),
        ({"equations": lambda x, p: x * (1 + p.r**2)}, "no equilibrium"),
        ({"movement": lambda here, there, p: there - here}, "negative movement rate"),
    ],
)
def test_a_community_that_fails_says_why(variant, status):
    params = SMALL.replace(**variant)
    with pytest.warns(RuntimeWarning, match=f"2 of 2 runs .*{status}: 2"):
        assert mw.sweep(spatial.predictability, params, replicates=2).net_effect.isnull().all()
    for function in (spatial.resilience, spatial.community, spatial.simulate):
        assert function(params, 0)["status"] == status
    with pytest.raises(ValueError, match=status):
        spatial.model(params)


@pytest.mark.parametrize(
    ("variant", "message"),
    [
        ({"equations": lambda x, p: x * (1 - x)}, "must read its growth rate"),
        ({"equations": lambda x, p: x * (p.r - x + np.sin(p.t))}, "change with time"),
        ({"equations": lambda x, p: (x * p.r)[1:]}, "returns 5 rates"),
        ({"parameters": {"r": 1}}, "cannot hold 'r'"),
        ({"jacobian": [[-1]], "equations": stronger}, "equations has no effect"),
    ],
)
def test_what_cannot_be_honoured_is_refused(variant, message):
    with pytest.raises(ValueError, match=message):
        size = {} if "jacobian" in variant else {"n_species": 6}
        spatial.predictability(spatial.Params(**size, **variant), 0)


def test_a_parameter_that_nothing_reads_is_named():
    with pytest.warns(UserWarning, match="do not read the parameter 'ss'"):
        spatial.predictability(SMALL.replace(parameters={"ss": 2}), 0)


def test_a_variant_reaches_the_workers_of_a_cluster():
    distributed = pytest.importorskip("distributed")
    mine = SMALL.replace(
        equations=lambda x, p: x * (p.r - x + p.c * (p.a @ x)), parameters={"c": 3}
    )
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster:
        found = results(mine, scheduler=cluster)
    np.testing.assert_allclose(found, results(SMALL.replace(interaction_strength=3)), rtol=1e-9)
