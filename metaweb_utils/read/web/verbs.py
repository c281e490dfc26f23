"""What the type of a link, such as `eats`, says about its direction, in a list or a graph."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from metaweb_utils.read import graphs
from metaweb_utils.read.names import MASSES, WEIGHTS, clean, key, listing
from metaweb_utils.read.reader import Doubt, Reader
from metaweb_utils.read.web.draft import Draft, direction

TYPES = (
    *("interactiontype", "interactiontypename", "linktype", "type", "interaction", "layer"),
    *("relation", "relationship", "predicate", "verb"),
)
# The next three patterns cover GloBI's list of verbs (InteractType). A number is that of the
# verb in the Relations Ontology.
_PARASITE = "(ecto|endo|hyper|klepto|hemi|root)?parasit(e|oid)"
_FIRST_EATS = re.compile(
    rf"eats|ate|consumes|grazes(on)?|(preys|feeds)(up)?on|preda(tes(on)?|torof)|{_PARASITE}of"
    "|parasiti[sz]es|ectoparasitoid|pathogenof|hashost|kills|farms|pollinates|visits(flowersof)?"
    "|dispersalvectorof|disperses(seedsof)?|.*ro0002(470|439|444|454|455|556|618|622|626|632|634|208)"
)
_SECOND_EATS = re.compile(
    "(is)?(eaten|consumed|grazed|preyed(up)?on|predated|parasiti[sz]ed|killed|farmed|pollinated"
    rf"|(flowers)?visited|dispersed)by|(is)?(prey|food|host)(of|for)|has({_PARASITE}|pathogen)"
    "|hasdispersalvector|.*ro0002(471|458|445|453|456|557|619|623|627|633|635|209)"
)
_NOT_FEEDING = re.compile(
    "(interacts|cooccurs|lives|associated|competes)with|(ecologically)?relatedto|adjacentto"
    "|(symbiont|commensalist|mutualist|vector|epiphyte|(has)?guest|aggressor|ishabitat)of"
    "|has(vector|epiphyte|aggressor|habitat|roost|eggsla(ye|i)d[oi]nby)|layseggs[oi]n|perchingon"
    "|perchedonby|inhabit(s|edby)|createshabitatfor|live(s|d)(on|insideof|near|under)(by)?"
    "|cooccurrence|association|habitat.*|shelter|refuge|epibiosis|phoresy"
    r"|damage(s|dby)|providesnutrientsfor|acquiresnutrientsfrom|allelopathof|.*ro\d{7}"
)
_NEVER_FEEDING = re.compile("compet|facilitat|amensal|commensal|neutral|nontrophic")
_MUTUALISTIC = re.compile(
    "pollinat|dispers|mutualis|visit|frugivor|ro0002(455|456|618|619|622|623)"
)
_FEEDING = re.compile("preda[tc]|vor(y|e|ous)|parasit|scaveng|graz|diet|consumption|trophic|feed")
_ANY_FEEDING = re.compile(
    f"^({_FIRST_EATS.pattern}|{_SECOND_EATS.pattern})$|(?<!non)({_FEEDING.pattern})"
)
_LIKE_A_VERB = re.compile(
    r"[a-z]+[A-Z]\w*|.* (of|by|with|on|to|for|from|in)|(has|is) .*|[a-z]+[^sui]s|[Uu]ndirected"
)


def is_verb(word: str) -> bool:
    text = key(word)
    return any(verbs.fullmatch(text) for verbs in (_FIRST_EATS, _SECOND_EATS, _NOT_FEEDING))


def is_mutualistic(word: str) -> bool:
    return bool(_MUTUALISTIC.search(key(word)))


class LinkTypes:
    """The types of all links. `kept` marks those that the user did not ask to skip."""

    def __init__(self, words: Sequence[str] | np.ndarray, reader: Reader) -> None:
        self.words, self._reader = words, reader
        self._codes, self._distinct = pd.factorize(np.array(words, dtype=object))
        self.kept = ~self.where(reader.skips)
        if skipped := [word for word in self._distinct if reader.skips(word)]:
            reader.note(f"Left out on request: {np.sum(~self.kept)} links ({listing(skipped)}).")
        self._first = self._matching(_FIRST_EATS.fullmatch)
        self._second = self._matching(_SECOND_EATS.fullmatch)

    def where(self, test: Callable[[str], Any]) -> np.ndarray:
        """Which links have a type that passes `test`."""
        return np.array([bool(test(word)) for word in self._distinct], dtype=bool)[self._codes]

    def _matching(self, pattern: Callable[[str], Any]) -> np.ndarray:
        return self.where(lambda word: pattern(key(word))) & self.kept

    def problem(self, stated: bool, globi: bool = False) -> tuple[np.ndarray, str] | None:
        """The links that cannot be taken as they are, and why.

        `stated`: the roles of their ends are known. `globi`: each link must have a verb.
        """
        verbs, flip = self._first | self._second, self._reader.flip
        vague = self._matching(_NOT_FEEDING.fullmatch) & ~verbs
        like_verbs = self.where(lambda word: _LIKE_A_VERB.fullmatch(word[:100]))
        nouns = self._matching(_FEEDING.search) | self._matching(_MUTUALISTIC.search)
        unknown = self.where(bool) & ~nouns & (globi or nouns.any())
        for bad, cause, remedy in (
            (
                self._matching(_NEVER_FEEDING.search),
                "is neither feeding nor mutualism, which is all that a web holds",
                "keep={} to count them",
            ),
            (
                # Headings such as plant and pollinator settle a vague verb that all links share.
                vague & (not stated or verbs.any()),
                "does not say that one species feeds on the other",
                "keep={} to count them as running from the eaten to the eater",
            ),
            (
                ~verbs & (like_verbs | unknown | verbs.any()) & (not stated and flip is None),
                "does not say who eats whom in words that we know",
                "flip=True if the first species is always the consumer (False if the second is)",
            ),
            (
                self._second & self._first.any() & (stated or flip is not None),
                "points the other way from the other verbs",
                "neither columns= nor flip=, so that each verb decides",
            ),
        ):
            if (bad := bad & self.kept & ~self.where(self._reader.keeps)).any():
                words = [word for word in self._distinct[np.unique(self._codes[bad])] if word]
                skip = f"skip={words[:20]!r} to leave such links out, or " if words else ""
                return bad, f"{cause}; give {skip}{remedy.format(words[:20])}"
        return None

    def turned(self, eaten: str, eater: str, mangal: bool = False) -> np.ndarray:
        """Which links have their consumer at the end that is the resource's by default."""
        reader, flip, first = self._reader, self._reader.flip, self._first
        if flip is None and first.any():
            reader.note(f"Consumers are {eaten} where the type is a verb such as 'eats'.")
            return first
        feeding = self._matching(_FEEDING.search)
        if flip is None and mangal and feeding.any():
            reader.note(
                f"Consumers are {eaten} in feeding links, as Mangal has them. If it is the "
                "reverse, use flip=False."
            )
            if (self.kept & ~feeding).any():
                reader.note(f"In the other links they are {eater}: check the basal species.")
            return feeding
        if flip is None and (mangal or feeding.any()):
            reader.note("Some databases put the consumer first: check the basal species.")
        reader.note(direction(eaten, eater, flip))
        return np.array([bool(flip)])


def read_graph(graph: nx.Graph, reader: Reader) -> Draft:
    """The draft of a directed graph, or of an undirected one that marks its two levels."""
    names, ends = graphs.unpacked(graph, "species", reader)
    nodes, edges = list(graph.nodes.values()), [data for *_, data in graph.edges(data=True)]
    draft = Draft(names, ends, flows=bool(graph.graph.get(graphs.FLOWS)))
    types = LinkTypes([clean(graphs.attribute(data, TYPES)) for data in edges], reader)
    if problem := types.problem(stated=not graph.is_directed()):
        first = int(problem[0].argmax())
        u, v = (names[end] for end in draft.links[first])
        raise Doubt(f"edge {u!r} → {v!r}: {types.words[first]!r} {problem[1]}")
    if graph.is_directed():
        draft.turn(types.turned("where the edges start", "where the edges end"))
    else:
        draft.turn(_downwards(draft, nodes) != bool(reader.flip))
        reader.note(direction("the nodes of level 0", "the nodes of level 1", reader.flip))
    weights = graphs.edge_numbers(graph, WEIGHTS)
    draft.weights = None if np.isnan(weights).all() else weights
    masses = graphs.attribute_numbers(nodes, MASSES, [f"node {name!r}" for name in names])
    draft.body_masses = np.where((masses > 0) & (masses < np.inf), masses, np.nan)
    draft.mutualistic = np.array([nodes[v].get("mutualist") is True for _, v in draft.links], bool)
    draft.keep_links(types.kept & _feeding(edges, reader))
    return draft


def _feeding(edges: list[Any], reader: Reader) -> np.ndarray:
    """Which edges to keep, where a file names their relations. The names turn no arrow."""
    relations = LinkTypes([data.get(graphs.RELATION, "") for data in edges], reader)
    kept = [word for word in dict.fromkeys(relations.words) if word and not reader.skips(word)]
    others = [w for w in kept if not (_ANY_FEEDING.search(key(w)) or reader.keeps(w))]
    if others and len(kept) > 1:
        raise Doubt(
            f"it holds the relations {listing(kept)}; name those that are not feeding in skip=, "
            f"and the others in keep=, as in {'keep' if others == kept else 'skip'}={others!r}"
        )
    if reader.flip is None and (verbs := list(filter(is_verb, kept))):
        reader.alert(f"If the arcs of {verbs[0]!r} start at the consumer, use flip=True.")
    return relations.kept


def _downwards(draft: Draft, nodes: list[Any]) -> np.ndarray:
    """Which edges run from level 1 to 0, marked as by networkx ("bipartite") or igraph ("type")."""
    marks = [graphs.attribute(data, ("bipartite", "type")) for data in nodes]
    if not all(mark in (0, 1) for mark in marks):
        raise ValueError(
            "the graph is undirected, so who eats whom is unknown; use a directed graph, or give "
            "each node bipartite=0 (plant) or bipartite=1 (animal)"
        )
    first, second = np.array(marks, dtype=int)[draft.links.T]
    if (first == second).any():
        u, v = (draft.names[end] for end in draft.links[(first == second).argmax()])
        raise ValueError(f"{u!r} and {v!r} are linked within one level; correct it")
    return first > second
