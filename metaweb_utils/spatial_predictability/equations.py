"""The equations of Mougi (2017). Edit them here, and every measure and figure follows.

Species are i and j, and habitats are l and k. Equation 1 is

    dX_il/dt = X_il (r_il − s_i X_il + Σ_j a_ijl X_jl) + M Σ_k m_ilk (X_ik − X_il)

The package differentiates these functions to find the Jacobian J, after it has chosen r so that
the drawn abundances are an equilibrium. Equation 2 is `inverse.net_effects`, −J⁻¹.
"""

from typing import Any

import numpy as np


def lotka_volterra(x: np.ndarray, p: Any) -> np.ndarray:
    """The first term of equation 1, in one habitat. `p.a[i, j]` is the effect of j on i."""
    return x * (p.r - p.s * x + p.a @ x)


def migration(here: np.ndarray, there: np.ndarray, p: Any) -> np.ndarray:
    """The rate per head, M m, at which each species moves along one route.

    `p.m` has a column for each destination. A habitat's `marker` is 1 at its own position and 0
    elsewhere, so the product picks out that column.
    """
    return p.coupling * (p.m @ p.there.marker)


def error(chance: np.ndarray, error_factor: Any, unbiased: bool = False) -> np.ndarray:
    """Factors from U(1/F, 1) or U(1, F), with equal odds, made from `chance` ~ U(0, 1).

    F may be a column of several values, and then there is a row of factors for each.
    """
    reach = 2 * chance - 1
    factors = 1 + reach * np.where(reach > 0, error_factor - 1, 1 - 1 / error_factor)
    return factors * 4 / (1 / error_factor + 2 + error_factor) if unbiased else factors
