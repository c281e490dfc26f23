"""A user's web and landscape go through simulate, sweep and the store of each model."""

import networkx as nx
import numpy as np
import pytest
import xarray as xr

import metaweb_utils as mw
from metaweb_utils import adaptive_hybrid as hybrid
from metaweb_utils import spatial_predictability as spatial
from metaweb_utils import stochastic_migration as migration

# A cannibal, a pair that eat each other, a loop with no food, and a species with no links.
GRAPH = nx.DiGraph(
    [("alga", "=snail"), ("=snail", "$fish$"), ("$fish$", "$fish$"), ("=snail", "<eel>")]
    + [("$fish$", "<eel>"), ("<eel>", "$fish$"), ("a", "b"), ("b", "c"), ("c", "a")]
)
GRAPH.add_node("moss")
AWKWARD = mw.read_web(GRAPH)
MEADOW = mw.read_web(
    nx.DiGraph([("sage", "bee"), ("thyme", "bee"), ("sage", "moth"), ("thyme", "slug")])
)
PONDS = mw.Landscape.from_coordinates([0, 1, 9], 2, ["near", "next", "far"])
JOINED = mw.Landscape.from_graph(nx.complete_graph(["near", "next", "far"]))

CASES = {
    "migration": (
        migration.robustness,
        migration.Params(web=AWKWARD, landscape=PONDS, duration=300, migration_rate=1e-5),
        [{"web": AWKWARD.with_basal("a")}, {"landscape": JOINED}],
        "biomass",
    ),
    "predictability": (
        spatial.predictability,
        spatial.Params(web=AWKWARD, landscape=PONDS),
        [{"web": AWKWARD.with_basal("a")}, {"landscape": JOINED}],
        "net_effect",
    ),
    "jacobian": (
        spatial.resilience,
        spatial.Params(jacobian=np.array([[-1, -1], [0.5, -1]])),
        [{"jacobian": np.array([[-2, -1], [0.5, -1]])}],
        "resilience",
    ),
    "hybrid": (
        hybrid.persistence,
        hybrid.Params(web=MEADOW, mutualists=["bee"], end_time=5),
        [{"web": MEADOW.with_basal("slug")}, {"mutualists": ["moth"]}],
        "cv",
    ),
}


@pytest.mark.parametrize("model", CASES)
def test_store_returns_the_same_network_and_tells_others_apart(model, tmp_path):
    measure, params, changes, variable = CASES[model]
    plain = mw.sweep(measure, params, replicates=2)
    assert (plain.status == "ok").all()
    for _ in range(2):
        xr.testing.assert_equal(mw.sweep(measure, params, replicates=2, store=tmp_path), plain)
    (stored,) = mw.open_store(tmp_path)
    xr.testing.assert_equal(stored, plain)
    for change in changes:
        other = mw.sweep(measure, params.replace(**change), replicates=2, store=tmp_path)
        assert (other[variable] != plain[variable]).any()
        xr.testing.assert_equal(other, mw.sweep(measure, params.replace(**change), replicates=2))


def test_webs_can_be_an_axis():
    webs = {"awkward": AWKWARD, "meadow": MEADOW}
    both = mw.sweep(spatial.predictability, spatial.Params(), over={"web": webs}, replicates=2)
    for label, web in webs.items():
        alone = mw.sweep(spatial.predictability, spatial.Params(web=web), replicates=2)
        np.testing.assert_allclose(both.net_effect.sel(web=label), alone.net_effect)


def test_migrants_follow_the_landscape_and_the_unfed_starve():
    params = CASES["migration"][1].replace(migration_rate=1e-4)
    start = np.outer(np.full(AWKWARD.n_species, 0.1), [1, 0, 0])
    end = migration.simulate(params, start=start).biomass.isel(time=-1)
    assert (end.sel(patch="far") == 0).all()
    assert (end.sel(species=["a", "b", "c"]) == 0).all()
    # Alone on the resource, moss settles where intake pays for respiration and competition.
    alone = (0.65 * 6 * 500 / (1 + 0.35 * 6 * 500) - 0.3) / 0.5
    np.testing.assert_allclose(end.sel(species="moss", patch=["near", "next"]), alone, rtol=1e-3)


def test_a_press_spreads_only_along_the_landscape_and_the_web():
    run = spatial.simulate(CASES["predictability"][1], species="alga", patch=0)
    shift = abs(run.abundance.isel(time=-1) - run.equilibrium)
    assert (shift.isel(patch=1).sel(species=["alga", "=snail"]) > 1e-7).all()
    assert shift.isel(patch=2).max() < 1e-12
    assert shift.sel(species=["a", "moss"]).max() < 1e-12


def test_hybrid_takes_the_links_and_the_mutualists_of_a_file(tmp_path):
    path = tmp_path / "meadow.csv"
    path.write_text("plant,animal,type\nsage,bee,pollination\nthyme,moth,herbivory\n")
    run = hybrid.simulate(hybrid.Params(web=mw.read_web(path), end_time=5))
    order = {"consumer": ["bee", "moth"], "plant": ["sage", "thyme"]}
    assert run.linked.sel(order).values.tolist() == [[True, False], [False, True]]
    assert (run.mutualistic & run.linked).sel(order).any("plant").values.tolist() == [True, False]
    with pytest.raises(ValueError, match="two levels"):
        hybrid.Params(web=AWKWARD)
