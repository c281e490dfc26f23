"""What the type of a link, such as `eats`, says about its direction, in a list or a graph."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from metaweb_utils.read.formats import RELATION, GraphData, attribute
from metaweb_utils.read.headings import MASSES
from metaweb_utils.read.names import clean, key, listing
from metaweb_utils.read.reader import Doubt, Reader
from metaweb_utils.read.web.draft import Draft, direction, swapped

WEIGHTS = (
    *("weight", "weights", "dietfraction", "strength", "interactionstrength", "linkstrength"),
    *("connectionstrength", "flow", "flux", "visits", "frequency", "freq", "count", "value"),
)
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
_LIKE_A_VERB = re.compile(
    r"[a-z]+[A-Z]\w*|.* (of|by|with|on|to|for|from|in)|(has|is) .*|[a-z]+[^sui]s|[Uu]ndirected"
)


def is_verb(word: str) -> bool:
    text = key(word)
    return any(verbs.fullmatch(text) for verbs in (_FIRST_EATS, _SECOND_EATS, _NOT_FEEDING))


def is_mutualistic(word: str) -> bool:
    return bool(_MUTUALISTIC.search(key(word)))


class LinkTypes:
    """The types of all links, and whether the roles of their ends are `stated` by other means."""

    def __init__(self, types: Any, reader: Reader, stated: bool = False) -> None:
        self.types, self.reader, self.stated = pd.Index(types, dtype=object), reader, stated
        self.decide = not stated and reader.flip is None  # whether the types say who eats whom
        self.words = [word for word in self.types.unique() if not reader.skips(word)]
        self.kept = self.types.isin(self.words)
        skipped = list(self.types[~self.kept].unique())
        reader.note_any(skipped, f"Left out on request: {np.sum(~self.kept)} links ({{}}).")
        self.first = self.matching(_FIRST_EATS.fullmatch)
        self.second = self.matching(_SECOND_EATS.fullmatch)

    def matching(self, test: Callable[[str], Any]) -> set[str]:
        return {word for word in self.words if test(key(word))}

    def check(self, place: Callable[[int], str], globi: bool = False) -> None:
        """Refuse a doubtful link, at its `place`. In a list from `globi`, each must have a verb."""

        def refuse(bad: set[str], cause: str, remedy: str) -> None:
            bad = {word for word in bad if not self.reader.keeps(word)}
            if found := [word for word in self.words if word in bad]:
                words = [word for word in found if word][:20]
                skip = f"skip={words!r} to leave such links out, or " if words else ""
                where = place(list(self.types).index(found[0]))
                raise Doubt(f"{where} {cause}; give {skip}{remedy.format(words)}")

        verbs = self.first | self.second
        cause = "is neither feeding nor mutualism, which is all that a web holds"
        refuse(self.matching(_NEVER_FEEDING.search), cause, "keep={} to count them")
        # Headings such as plant and pollinator settle a vague verb that all links share.
        if verbs or not self.stated:
            cause = "does not say that one species feeds on the other"
            remedy = "keep={} to count them as running from the eaten to the eater"
            refuse(self.matching(_NOT_FEEDING.fullmatch) - verbs, cause, remedy)
        if self.decide:
            nouns = self.matching(_FEEDING.search) | self.matching(_MUTUALISTIC.search)
            unknown = {word for word in self.words if verbs or _LIKE_A_VERB.fullmatch(word[:100])}
            unknown |= {*self.words} - nouns - {""} if globi or nouns else set()
            flip = "flip=True if the first species is always the consumer (False if the second is)"
            refuse(unknown - verbs, "does not say who eats whom in words that we know", flip)
        elif self.first:
            remedy = "neither columns= nor flip=, so that each verb decides"
            refuse(self.second, "points the other way from the other verbs", remedy)

    def turned(self, eaten: str, eater: str, mangal: bool = False) -> np.ndarray:
        """Which links have their consumer at the end that is the resource's by default."""
        reader, flip, feeding = self.reader, self.reader.flip, self.matching(_FEEDING.search)
        if self.decide and self.first:
            reader.note(f"Consumers are {eaten} where the type is a verb such as 'eats'.")
            return self.types.isin(self.first)
        if self.decide and mangal and feeding:
            advice = "If it is the reverse, use flip=False."
            reader.note(f"Consumers are {eaten} in feeding links, as Mangal has them. {advice}")
            if {*self.words} - feeding:
                reader.note(f"In the other links they are {eater}: check the basal species.")
            return self.types.isin(feeding)
        if self.decide and (mangal or feeding):
            reader.note("Some databases put the consumer first: check the basal species.")
        reader.note(direction(eaten, eater, flip))
        return np.full(len(self.types), bool(flip))


def read_graph(graph: GraphData, reader: Reader) -> Draft:
    """The draft of a directed graph, or of an undirected one that marks its two levels."""

    def place(link: int) -> str:
        u, v = (graph.names[end] for end in graph.ends[link])
        return f"edge {u!r} → {v!r}: {words[link]!r}"

    reader.notes += graph.notes
    words = [clean(attribute(data, TYPES)) for *_, data in graph.edges]
    types = LinkTypes(words, reader, stated=not graph.directed)
    types.check(place)
    if graph.directed:
        turned = types.turned("where the edges start", "where the edges end")
    else:
        turned = _downwards(graph) ^ types.turned("the nodes of level 0", "the nodes of level 1")
    weights, kept = graph.edge_numbers(WEIGHTS), types.kept & _feeding(graph, reader)
    draft = Draft(graph.names, swapped(graph.ends, turned)[kept], flows=graph.flows)
    draft.weights = None if np.isnan(weights).all() else weights[kept]
    draft.body_masses = graph.node_numbers(MASSES)
    marked = np.array([data.get("mutualist") is True for data in graph.nodes.values()], dtype=bool)
    draft.mutualistic = marked[draft.links[:, 1]]
    return draft


def _feeding(graph: GraphData, reader: Reader) -> np.ndarray:
    """Which edges to keep, where a file names their relations. The names turn no arrow."""
    relations = LinkTypes([data.get(RELATION, "") for *_, data in graph.edges], reader)
    nouns = relations.matching(re.compile(f"(?<!non)({_FEEDING.pattern})").search)
    feeding, kept = nouns | relations.first | relations.second, [*filter(None, relations.words)]
    others = [word for word in kept if not (word in feeding or reader.keeps(word))]
    if others and len(kept) > 1:
        raise Doubt(
            f"it holds the relations {listing(kept)}; name those that are not feeding in skip=, "
            f"and the others in keep=, as in {'keep' if others == kept else 'skip'}={others!r}"
        )
    if reader.flip is None and (verbs := list(filter(is_verb, kept))):
        reader.alert(f"If the arcs of {verbs[0]!r} start at the consumer, use flip=True.")
    return relations.kept


def _downwards(graph: GraphData) -> np.ndarray:
    """Which edges run from level 1 to 0, marked as by networkx ("bipartite") or igraph ("type")."""
    marks = [attribute(data, ("bipartite", "type")) for data in graph.nodes.values()]
    marks = [node > graph.first_mode for node in graph.nodes] if graph.first_mode else marks
    if not all(mark in (0, 1) for mark in marks):
        raise ValueError(
            "the graph is undirected, so who eats whom is unknown; use a directed graph, or give "
            "each node bipartite=0 (plant) or bipartite=1 (animal)"
        )
    first, second = np.array(marks, dtype=int)[graph.ends.T]
    if (first == second).any():
        u, v = (graph.names[end] for end in graph.ends[(first == second).argmax()])
        raise ValueError(f"{u!r} and {v!r} are linked within one level; correct it")
    return first > second
