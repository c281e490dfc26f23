"""Thiel and Drossel (2018), Journal of Theoretical Biology 443: stochastic migration.

Every patch holds the same niche web, whose equations are in `equations.py`. A migrant of biomass
B_m jumps to each neighbouring patch at the rate d B_i / B_m. For example:

    params = Params(migration_rate=1e-8)
    simulate(params, seed=1).abundance.plot(x="time", hue="species", col="patch")
    mw.sweep(robustness, params, over={"migration_rate": [0, 1e-8, 1e-6]}, replicates=100)
"""

from metaweb_utils.stochastic_migration.community import model, start
from metaweb_utils.stochastic_migration.equations import satiation
from metaweb_utils.stochastic_migration.measures import adiabatic_limit, effects, robustness
from metaweb_utils.stochastic_migration.params import Params
from metaweb_utils.stochastic_migration.simulation import simulate, simulate_adiabatic, web_of

__all__ = [
    "Params",
    "adiabatic_limit",
    "effects",
    "model",
    "robustness",
    "satiation",
    "simulate",
    "simulate_adiabatic",
    "start",
    "web_of",
]
