"""What every layout of a web gives: species and links, still to be checked."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from metaweb_utils.read.names import distinct, key
from metaweb_utils.read.reader import Doubt, Reader, check_size
from metaweb_utils.read.table import TRACE

_LEAVING = re.compile(r"exports?|out(put|flow)s?|respirations?|dissipation")
_ENTERING = re.compile(r"imports?|in(put|flow)s?")


@dataclass
class Draft:
    """Species, and links that may repeat. Each row of `links` is (resource, consumer).

    `headings`: what the source calls those two. `flows`: it is known to be a network of flows.
    """

    names: list[str]
    links: np.ndarray
    headings: Sequence[str] = ()
    weights: np.ndarray | None = None
    mutualistic: np.ndarray | None = None
    body_masses: np.ndarray | None = None
    roles_stated: bool = False
    flows: bool = False

    def finish(self, reader: Reader) -> dict[str, Any]:
        """The arguments of a FoodWeb, with each link once and each name distinct."""
        links, names = self.links, np.array(self.names, dtype=object)
        givers, takers = (names[np.unique(side)].tolist() for side in links.T)
        if not self.roles_stated and runs_backwards(givers, takers, reader):
            links = links[:, ::-1]
        beyond = outside(self.names, reader, self.flows)
        dropped = [name for name in self.names if reader.skips(name) or name in beyond]
        reader.note_any(dropped, "Not species, so left out: {}.")
        species = ~pd.Index(names).isin(["", *dropped])
        kept = species[links].all(axis=1)
        if self.weights is not None:
            zeros = kept & (self.weights == 0)
            reader.note_any(zeros.sum(), "A weight of 0 means no link ({} dropped).")
            kept &= ~zeros
        links, names = (species.cumsum() - 1)[links[kept]], names[species]
        web = dict[str, Any](eats=self._eats(links, len(names), reader), headings=self.headings)
        spellings = pd.Series(pd.unique(names))
        alike = spellings[spellings.map(lambda name: key(name) or name).duplicated(keep=False)]
        reader.note_any(list(alike), "Different species, despite their like names: {}.")
        web["names"] = names = np.array(distinct(names.tolist(), reader.notes), dtype=object)
        if self.weights is not None:
            web["weights"] = _mean_weights(links, self.weights[kept], len(names), reader)
        if (masses := self.body_masses) is not None:
            web["body_masses"] = np.where((masses > 0) & (masses < np.inf), masses, np.nan)[species]
        if self.mutualistic is not None:
            marked = self.mutualistic[kept]
            helping, harming = links[marked, 1], links[~marked, 1]
            both = names[np.intersect1d(helping, harming)].tolist()
            reader.note_any(both, "With links of both kinds, so not mutualists: {}.")
            web["mutualists"] = names[np.setdiff1d(helping, harming)]
        return web

    def _eats(self, links: np.ndarray, count: int, reader: Reader) -> np.ndarray:
        check_size(count, "species")
        if not len(links):
            raise ValueError("there are no links; check that this is the right table")
        eats = np.zeros((count, count), dtype=bool)
        eats[links[:, 1], links[:, 0]] = True
        stated = self.roles_stated or reader.flip is not None
        if not stated and (eats == eats.T).all() and np.triu(eats, 1).sum() > 1:
            raise Doubt(
                "every link goes both ways, so who eats whom is unknown; give each link once, or "
                "keep them all with flip=False"
            )
        mean = "" if self.weights is None else ", with the mean of their weights"
        reader.note_any(len(links) - eats.sum(), f"Repeated links count once ({{}} dropped){mean}.")
        return eats


def _mean_weights(links: np.ndarray, weights: np.ndarray, count: int, reader: Reader) -> np.ndarray:
    traces = weights == TRACE
    reader.note_any(traces.sum(), "Traces and marks are links of unknown weight ({}).")
    means = pd.Series(weights).mask(traces).groupby(links @ [1, count]).mean()
    if np.isinf(means).any():
        raise ValueError("a link has an infinite weight; correct it")
    return np.bincount(means.index, means, minlength=count**2).reshape(count, count)


def swapped(pairs: np.ndarray, turned: np.ndarray) -> np.ndarray:
    """Pairs, with the ends of the marked ones the other way round."""
    return np.where(turned[:, None], pairs[:, ::-1], pairs)


def direction(eaten: str, eater: str, flip: bool | None) -> str:
    """The note that says who eats whom, from the two sides as the default has them."""
    if flip:
        return f"Consumers are {eaten}, and resources {eater} (turned by flip=True)."
    return f"Consumers are {eater}, and resources {eaten}. If it is the reverse, use flip=True."


def outside(names: Sequence[str], reader: Reader, flows: bool = False) -> set[str]:
    """The names that stand for inputs, exports and respiration.

    An import alone does not prove that a network is one of `flows`: in a diet table it is a food.
    """
    leaving, entering = (_matching(words, names, reader) for words in (_LEAVING, _ENTERING))
    return leaving | entering if flows or leaving else set()


def runs_backwards(givers: Sequence[str], takers: Sequence[str], reader: Reader) -> bool:
    """Whether flows seem to start at the exports and end at the inputs, and so must be turned."""
    sinks = _matching(_LEAVING, givers, reader)
    if reader.flip is not None or not sinks or _matching(_LEAVING, takers, reader):
        return False
    if _matching(_ENTERING, takers, reader) and not _matching(_ENTERING, givers, reader):
        reader.note(f"The web is turned round, since no flow can start at {min(sinks)!r}.")
        return True
    reader.alert(f"Flows start at {min(sinks)!r}. If the web is upside down, use flip=True.")
    return False


def _matching(words: re.Pattern[str], names: Sequence[str], reader: Reader) -> set[str]:
    found = (name for name in names if words.fullmatch(key(name.partition("(")[0])))
    return {name for name in found if not reader.keeps(name)}
