"""Made-up files with the habits of published ones. awkward/expected.json has the right answers."""

import json
from pathlib import Path

import pytest

from metaweb_utils import Landscape, read_web
from networks.reading import links

FOLDER = Path(__file__).with_name("awkward")
CASES = json.loads((FOLDER / "expected.json").read_text())
REFUSALS = {
    "globi_not_feeding.csv": "interactsWith",
    "pair_distances.csv": "'Distance'.*dispersal distance",
    "dash_coordinates.csv": "row 4.*coordinate.*missing",
    "links_given_a_distance.csv": "only 0 and 1.*distance has no use",
}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_awkward_file(case):
    right, arguments = dict(case["right"]), dict(case["arguments"])
    if "nodes" in arguments:
        arguments["nodes"] = FOLDER / arguments["nodes"]
    read = read_web if case["reader"] == "read_web" else Landscape.from_file
    if "a_refusal_that_names" in right:
        with pytest.raises(ValueError, match=REFUSALS[case["file"]]):
            read(FOLDER / case["file"], **arguments)
        return
    network = read(FOLDER / case["file"], **arguments)
    right.pop("or_a_refusal_that_names", None)
    found = {"links": network.n_links}
    if read is read_web:
        assert tuple(right.pop("resource_to_consumer", min(links(network)))) in links(network)
        found |= {
            "species": network.n_species,
            "mutualists": list(network.mutualists),
            "is_two_level": network.is_two_level,
            "basal": list(network.names_of(network.basal)),
        }
    else:
        found["patches"] = network.n_patches
        if pair := right.pop("linked_pair", None):
            assert network.to_networkx().has_edge(*pair)
    assert {name: found[name] for name in right} == right


def test_flip_still_mends_mangal():
    path = FOLDER / "mangal_interactions.csv"
    assert read_web(path, flip=True) == read_web(path) != read_web(path, flip=False)
