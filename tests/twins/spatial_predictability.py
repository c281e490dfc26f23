"""Mougi 2017 in loops and one dense inverse. Populations are ordered patch by patch."""

from itertools import product

import numpy as np
from scipy.integrate import solve_ivp


def coefficients(community):
    a = np.zeros((len(community.patches), len(community.eats), len(community.eats)))
    for i, j, values in zip(community.rows, community.columns, community.interaction, strict=True):
        a[:, i, j] = values
    return a


def equation_1(community):
    a, m = coefficients(community), community.migration
    n_patches, n_species, _ = a.shape

    def without_r(x):
        rate = np.zeros_like(x)
        for patch, i in product(range(n_patches), range(n_species)):
            rate[patch, i] = x[patch, i] * (-x[patch, i] + a[patch, i] @ x[patch])
            rate[patch, i] -= m[i, patch].sum() * x[patch, i] - m[i, :, patch] @ x[:, i]
        return rate

    equilibrium = community.abundance.T
    r = -without_r(equilibrium) / equilibrium

    def rate(flat):
        x = flat.reshape(n_patches, n_species)
        return (r * x + without_r(x)).ravel()

    return rate


def pressed_run(community, inflow, times):
    rate = equation_1(community)
    start = community.abundance.T.ravel()
    return solve_ivp(
        lambda t, x: rate(x) + inflow.ravel(),
        (0, times[-1]),
        start,
        "Radau",
        times,
        rtol=1e-10,
        atol=1e-13,
    ).y.T


def jacobian(community):
    a, m, x = coefficients(community), community.migration, community.abundance.T
    n_patches, n_species, _ = a.shape
    matrix = np.zeros((n_patches, n_species, n_patches, n_species))
    for patch, i in product(range(n_patches), range(n_species)):
        matrix[patch, i, patch] = a[patch, i] * x[patch, i]
        matrix[patch, i, :, i] = m[i, patch]
        matrix[patch, i, patch, i] = -x[patch, i] - m[i, patch] @ x[:, i] / x[patch, i]
    return matrix


def net_effects(matrix):
    size = matrix.shape[0] * matrix.shape[1]
    return -np.linalg.inv(matrix.reshape(size, size)).reshape(matrix.shape)


def predictability(params, eats, true, misjudged):
    net, predicted = net_effects(true), net_effects(misjudged)
    kept, consistent, between, sizes = [], [], [], []

    def summarise(values):
        return [values.mean()] if params.patch_summary == "mean" else list(values)

    def response(block):
        return summarise(block.diagonal() if params.press_extent == "local" else block.sum(axis=1))

    def compare(first, second):
        return [np.sign(a) == np.sign(b) for a, b in zip(first, second, strict=True) if a != 0]

    for predator, prey in np.argwhere(eats):
        i, j = (predator, prey) if params.pressed == "prey" else (prey, predator)
        block, direct = net[:, i, :, j], summarise(true[:, i, :, j].diagonal())
        elsewhere = (block - np.diag(block.diagonal())).sum(axis=1)
        kept += compare(response(block), response(predicted[:, i, :, j]))
        consistent += compare(response(block), direct)
        between += compare(summarise(elsewhere), direct)
        sizes += response(block)
    found = dict(
        predictability=kept, consistency=consistent, consistency_between=between, net_effect=sizes
    )
    return {name: np.mean(values) if values else np.nan for name, values in found.items()}
