"""Mougi (2016), "Stability of an adaptive hybrid community", Scientific Reports 6:28181.

Plants j compete. Each consumer i is an antagonist or a mutualist, and moves its efforts a_ij
towards the plants that repay it best:

    D_i      = 1 + Σ_k h u_ik a_ik X_k               α_ij = u_ij a_ij / D_i
    dX_i/dt  = X_i W_i                               W_i  = r_i − X_i + Σ_j g α_ij X_j
    dX_j/dt  = X_j (r_j − X_j − Σ_k c_jk X_k + Σ_mutualists g α_ij X_i − Σ_antagonists α_ij X_i)
    da_ij/dt = G a_ij (∂W_i/∂a_ij − Σ_k a_ik ∂W_i/∂a_ik)

`equations.py` has the same as code, and `Params(equations=...)` takes your own. For example:

    params = Params(connectance=0.9)
    simulate(params, seed=1).abundance.plot(x="time", hue="species")
    mw.sweep(persistence, params, over={"mutualism": [0, 0.5, 1]}, replicates=100)
"""

from metaweb_utils.adaptive_hybrid.measures import persistence
from metaweb_utils.adaptive_hybrid.params import Params
from metaweb_utils.adaptive_hybrid.simulation import model, simulate, start

__all__ = ["Params", "model", "persistence", "simulate", "start"]
