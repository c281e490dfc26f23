"""Mougi 2017, Sci. Rep. 7:43440: does space make a food web's response to a press predictable?

Species i in patch l follows the paper's equation 1:

    dX_il/dt = X_il (r_il - X_il + sum_j a_ijl X_jl) + M sum_k m_ilk (X_ik - X_il)

A predator gains e * alpha and its prey loses alpha. The equilibrium X* is drawn, and r is set to
hold it. A small sustained input I moves the equilibrium by -J^-1 I, where J is the Jacobian.
Predictability is the share of links whose net effect keeps its sign when J is misjudged.
`equations.py` has the equation and the error as code, and `Params(equations=...)` takes your own.

    import metaweb_utils as mw
    from metaweb_utils import spatial_predictability as spatial

    result = mw.sweep(spatial.predictability, spatial.Params(),
                      over={"coupling": [0, 1, 1000]}, replicates=500)
    result.predictability.mean("replicate")    # about 0.85, 0.96, 0.90
"""

from metaweb_utils.spatial_predictability.inverse import net_effects, sign_changes
from metaweb_utils.spatial_predictability.measures import predictability, resilience, score
from metaweb_utils.spatial_predictability.params import Params
from metaweb_utils.spatial_predictability.press import community, model, simulate, start

__all__ = [
    "Params",
    "community",
    "model",
    "net_effects",
    "predictability",
    "resilience",
    "score",
    "sign_changes",
    "simulate",
    "start",
]
