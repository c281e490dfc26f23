"""The niche model against its known statistics."""

import numpy as np
import pytest
from scipy import integrate, stats
from twins import stochastic_migration as twin

from metaweb_utils import stochastic_migration as sm
from metaweb_utils.networks import generators
from metaweb_utils.networks.foodweb import FoodWeb, niche_web


@pytest.mark.parametrize("connectance", [0.05, 0.15, 0.3])
def test_the_mean_share_eaten_is_the_connectance_less_what_overhangs_the_axis(connectance):
    """E[n r] = C, but the range of a species near the top can reach beyond 1."""
    shape = 1 / (2 * connectance) - 1

    def overhang(r, n):
        density = shape * (1 - r) ** (shape - 1)
        return density * (n + n * r / 2 - 1) ** 2 / (2 * n - n * r)

    lost = integrate.dblquad(overhang, 2 / 3, 1, lambda n: 2 / n - 2, 1, epsabs=1e-6)[0]
    *_, n_prey = generators.niche_diets(20, connectance, 20_000, np.random.default_rng(1))
    share = n_prey / 19
    assert stats.ttest_1samp(share.mean(axis=1), connectance - lost).pvalue > 1e-3


def test_accepted_webs_are_distributed_as_those_of_a_plain_generator():
    rng, plain = np.random.default_rng(1), []
    while len(plain) < 400:
        eats = twin.niche_web(12, 0.15, rng) & ~np.eye(12, dtype=bool)
        basal = ~eats.any(axis=1)
        fed = (np.linalg.matrix_power(eats + np.eye(12), 12) @ basal).all()
        if basal.sum() == 2 and abs(eats.mean() - 0.15) <= 0.05 and fed:
            plain.append(eats)
    ours = [niche_web(12, 0.15, 0.05, 2, rng)[0].eats for _ in range(400)]

    def describe(webs):
        return np.transpose(
            [
                (e.sum(), e.sum(0).std(), e.sum(1).std(), (e & e.T).sum(), e.any(0).sum())
                for e in webs
            ]
        )

    assert stats.ttest_ind(describe(ours), describe(plain), axis=1).pvalue.min() > 1e-3


def test_every_web_meets_the_conditions():
    rng = np.random.default_rng(1)
    for _ in range(50):
        web, niche = niche_web(30, 0.15, 0.01, 5, rng)
        assert (web.basal.sum(), web.cannibals.sum(), web.fed.all()) == (5, 0, True)
        assert abs(web.connectance - 0.15) <= 0.01 + 1e-12
        assert (np.diff(niche) > 0).all()


@pytest.mark.parametrize(
    ("arguments", "condition"),
    [((18, 0.001, 0.1, 3), "exactly 3 basal species in"), ((18, 0.15, 0, 3), "had a connectance")],
)
def test_an_impossible_web_names_its_condition(arguments, condition):
    with pytest.raises(ValueError, match=condition):
        niche_web(*arguments, np.random.default_rng(1))


def test_a_walk_gives_the_webs_that_redrawing_gives(monkeypatch):
    """Six basal species of 16 is about twice the usual number, and still found by redrawing."""
    rng = np.random.default_rng(1)
    drawn = [niche_web(16, 0.2, 0.05, 6, rng) for _ in range(150)]
    monkeypatch.setattr(generators, "_RENEWALS", 8)  # about 700 steps
    walks = (generators.walk_to_niche(16, 0.2, 0.05, 6, rng) for _ in range(150))
    walked = [(FoodWeb(eats), niche) for eats, niche in walks]

    def describe(webs):
        return [
            (web.n_links, web.eats.sum(0).std(), web.trophic_levels.mean(), niche[web.basal].mean())
            for web, niche in webs
        ]

    assert stats.ttest_ind(describe(drawn), describe(walked)).pvalue.min() > 1e-3


def test_a_web_of_150_species_can_be_run():
    run = sm.simulate(sm.Params(n_species=150, duration=5.0), times=[])
    web = sm.web_of(run)
    assert (run.status, web.basal.sum(), web.fed.all()) == ("ok", 25, True)
    assert abs(web.connectance - 0.15) <= 0.1 and not web.cannibals.any()
