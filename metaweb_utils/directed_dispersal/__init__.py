"""Lin, Hsieh & Miki 2013: two consumers compete for a sedentary resource on two patches.

`equations.py` has the model, which is rebuilt from the paper's prose.

    >>> from metaweb_utils import directed_dispersal as dispersal
    >>> dispersal.competition(dispersal.Params(mode="fitness"))["outcome"]
    'coexistence'
"""

from metaweb_utils.directed_dispersal.measures import competition, invasion, mutant_fitness
from metaweb_utils.directed_dispersal.params import Params
from metaweb_utils.directed_dispersal.simulation import leaving_rates, model, simulate, start

__all__ = [
    "Params",
    "competition",
    "invasion",
    "leaving_rates",
    "model",
    "mutant_fitness",
    "simulate",
    "start",
]
