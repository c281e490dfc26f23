"""Whole collections of webs, from your own files or fetched by name, with their sources."""

import logging
import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pooch
import requests
from urllib3.exceptions import MaxRetryError

from metaweb_utils.networks.foodweb import SHARED_ARGUMENTS, FoodWeb, read_web
from metaweb_utils.params import unknown_name
from metaweb_utils.read.names import by_shortest_name
from metaweb_utils.read.reader import Reader, several
from metaweb_utils.read.web.sources import read_all

__all__ = ["Collection", "NotFetched", "collect", "fetch"]

_HOST = "https://raw.githubusercontent.com"
_PATIENCE_SECONDS = 20
_PAUSES_SECONDS = (1, 2, 4)

Source = str | os.PathLike[str]


class Known(NamedTuple):
    """A collection, as it is in one commit of its repository."""

    repository: str
    commit: str
    compiled_by: str
    files: Mapping[str, str]  # the SHA-256 of each
    papers: Mapping[str, tuple[str, ...]]  # the webs from each
    upside_down: tuple[str, ...] = ()  # webs whose links point from the eater to the eaten


_BROADSTONE = "Woodward, Speirs & Hildrew 2005, Adv. Ecol. Res. 36: 85"
_MESOCOSMS = "Ledger et al. 2011, Glob. Change Biol. 17: 2288"
_STREAMS = "Layer et al. 2010, Adv. Ecol. Res. 42: 265"
_BENGUELA = "Yodzis 1998, J. Anim. Ecol. 67: 635"

# Layer and colleagues also sampled the streams of the other two papers.
_SHARED_SITES = dict.fromkeys([_BROADSTONE, _MESOCOSMS, _STREAMS], "British streams")

_CHEDDAR_FILES = {
    "Benguela": "31173b7de290cf4a4bde19897c6ac3266a3ba28912b962e747ae797fc64dc5b1",
    "BroadstoneStream": "f48ca0c7d75954f947ed8e815cddbcd63c0d58f386ca73c17b3cc79df19fe0f1",
    "ChesapeakeBay": "871a284fc3d8e16922885a563fd673981b1677c6cfda1e34234da8ade7395c95",
    "Millstream": "8e18b71b1a23d5b954307827e53a669a952781229c2f2bbfd93d237a5715d479",
    "SkipwithPond": "25ed3bb7068799af7c7b94058229581bc337ef9d1cf3b8ae3a6ab223c4f4456e",
    "TL84": "13060f81f91e0710170fe29e552520c05584cf78d92001d26b63d778c465f062",
    "TL86": "aa1f3a34f62694ad271ae93699f9726869a91e8d5308823c7eb5d5d6ef056bc0",
    "YthanEstuary": "cd1ae255e92c9b43bc90f457c55697b2a1c97f59a7cbaa53940ad3ae3fa1e37d",
    "pHWebs": "cd1ed36a190c3477c57a1b82375b78d2d73f9c549bac49d6e62aaf6fe674164c",
}

KNOWN = {
    "cheddar": Known(
        "quicklizard99/cheddar",
        "c2fea5ff5b22e95d46d5c63baffe4b2301b80ad2",
        "R package cheddar (Hudson et al. 2013, Methods Ecol. Evol. 4: 99)",
        {f"data/{name}.RData": digest for name, digest in _CHEDDAR_FILES.items()},
        {
            _BENGUELA: ("Benguela",),
            _BROADSTONE: ("BroadstoneStream",),
            "Baird & Ulanowicz 1989, Ecol. Monogr. 59: 329": ("ChesapeakeBay",),
            _MESOCOSMS: ("c4", "d4"),
            "Warren 1989, Oikos 55: 299": ("SkipwithPond",),
            "Jonsson, Cohen & Carpenter 2005, Adv. Ecol. Res. 36: 1": ("TL84", "TL86"),
            "Hall & Raffaelli 1991, J. Anim. Ecol. 60: 823": ("YthanEstuary",),
            _STREAMS: (
                *("Old Lodge", "Afon Hafren", "Broadstone", "Dargall Lane", "Mosedal Beck"),
                *("Duddon Pike Beck", "Allt a'Mharcaidh", "Hardknott Gill", "Bere Stream"),
                "Mill Stream",
            ),
        },
    ),
    "multiweb": Known(
        "lsaravia/multiweb",
        "4234c2c5232b7dc71bf25e4ace5a4bc62a39113b",
        "R package multiweb (Saravia, github.com/lsaravia/multiweb)",
        {"data/netData.rda": "88000e45b8e04089622b956e730b1030da4188887480e4568343ae1688d06336"},
        {
            "Angelini & Vaz-Velho 2011, Sci. Mar. 75: 309": ("Angola",),
            "Yletyinen et al. 2016, Proc. R. Soc. B 283: 20152569": ("Baltic Sea",),
            "Kortsch et al. 2015, Proc. R. Soc. B 282: 20151546": (
                "Barents Sea Arctic",
                "Barents Sea Boreal",
            ),
            "Koepcke & Koepcke 1952, Mus. Hist. Nat. Javier Prado 8: 1": ("Beach Peru",),
            "Riccialdelli et al. 2017, Polar Biol. 40: 807": ("Beagle Channel",),
            _BENGUELA: ("Benguela",),
            "Opitz 1996, ICLARM Tech. Rep. 43": ("Caribbean Reef",),
            "Roopnarine & Hertog 2013, doi:10.7167/2013/857470": ("Cayman Is", "Cuba", "Jamaica"),
            "Woodward et al. 2010, Adv. Ecol. Res. 43: 211": ("Celtic Sea",),
            "Kéfi et al. 2015, Ecology 96: 291": ("Chilean rocky",),
            "Christian & Luczkovich 1999, Ecol. Model. 117: 99": ("Florida",),
            "Gaichas & Francis 2008, Can. J. Fish. Aquat. Sci. 65: 1965": ("Gulf Alaska",),
            "Torres et al. 2013, Ecol. Model. 265: 26": ("Gulf Cadiz",),
            "Bănaru et al. 2013, J. Mar. Syst. 111: 45": ("Gulf Lions",),
            "Navia et al. 2016, Ecol. Model. 328: 23": ("Gulf Tortugas",),
            "Subramaniam et al. 2020, doi:10.3389/fmars.2020.00641": ("Kerguelen Plateau",),
            "Criales-Hernández et al. 2006, Rev. Biol. Trop. 54: 1257": ("La Guajira",),
            "Glynn 1965, Beaufortia 12: 1": ("Monterey Bay",),
            "Link 2002, Mar. Ecol. Prog. Ser. 230: 1": ("NE US Shelf",),
            "Marina et al. 2018, Estuar. Coast. Shelf Sci. 200: 141": ("Potter Cove",),
            "Dunne et al. 2016, Sci. Rep. 6: 21179": ("Sanak intertidal", "Sanak nearshore"),
            "Filgueira & Castro 2011, doi:10.1016/j.csr.2010.10.010": ("Simon Bay",),
            "Bornatowski et al. 2016, doi:10.1111/maec.12407": ("Southern Brazil",),
            "Dambacher et al. 2010, Prog. Oceanogr. 86: 152": ("SW Pacific Ocean",),
            "Jacob et al. 2011, Adv. Ecol. Res. 45": ("Weddell Sea",),
        },
        # As stored, these have sharks, whales or large fish at the base, and their prey on top.
        upside_down=(
            *("Caribbean Reef", "Cayman Is", "Celtic Sea", "Cuba", "Jamaica", "NE US Shelf"),
            "SW Pacific Ocean",
        ),
    ),
}


class NotFetched(OSError):
    """A collection is not in the cache, and could not be downloaded."""


class Collection(NamedTuple):
    """What `collect` found.

    `about` has a row for each of the `webs`: its `study`, its `paper`, who it was `compiled_by`,
    and whether it was `flipped`. `unread` gives the reason for whatever could not be read.
    """

    webs: dict[str, FoodWeb]
    about: pd.DataFrame
    unread: dict[str, str]


class _Entry(NamedTuple):
    source: str
    name: str
    web: FoodWeb
    paper: str = ""
    compiled_by: str = ""
    flipped: bool = False


def fetch(name: str) -> list[Path]:
    """The files of a known collection, checked against their hashes. Each is downloaded once.

    The variable METAWEB_DATA names another folder for the cache, and METAWEB_DATA_URL a mirror.
    """
    if name not in KNOWN:
        raise ValueError(unknown_name("collection", name, KNOWN))
    known = KNOWN[name]
    folder = Path(os.environ.get("METAWEB_DATA") or pooch.os_cache("metaweb")).expanduser() / name
    host = (os.environ.get("METAWEB_DATA_URL") or _HOST).rstrip("/")
    address = f"{host}/{known.repository}/{known.commit}/"
    cache = pooch.Pooch(folder, address, dict(known.files))
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        return [Path(cache.fetch(file, downloader=_download)) for file in known.files]
    except NotFetched as error:
        cause = str(error)
    except OSError as error:
        cause = f"the cache cannot be used ({error}); METAWEB_DATA can name another folder"
    except ValueError:
        cause = "the server sent a file with the wrong hash"
    finally:
        logger.setLevel(level)
    advice = "".join(
        f"\nSave {address}{file} as {folder / file}"
        for file, digest in known.files.items()
        if not ((folder / file).is_file() and pooch.file_hash(folder / file) == digest)
    )
    raise NotFetched(f"The collection {name!r} could not be fetched: {cause}.{advice}")


def _download(address: str, file: str, cache: pooch.Pooch) -> None:
    """Try again after a fault that may pass. pooch's own retries would also repeat a 404."""
    for pause in (*_PAUSES_SECONDS, None):
        try:
            return pooch.HTTPDownloader(timeout=_PATIENCE_SECONDS)(address, file, cache)
        except requests.RequestException as error:
            cause, may_pass = "the connection was lost", True
            if error.response is not None:
                cause = f"the server answered with error {error.response.status_code}"
                may_pass = error.response.status_code == 429 or error.response.status_code >= 500
            elif any(isinstance(x, ValueError | MaxRetryError) for x in (error, *error.args)):
                cause, may_pass = "there is no connection to the server", False
        if pause is None or not may_pass:
            raise NotFetched(cause)
        time.sleep(pause)


def collect(
    sources: Source | Sequence[Source],
    *,
    flip: bool | str | Iterable[str] | None = None,
    studies: Mapping[str, str] | None = None,
    **arguments: Any,
) -> Collection:
    """Every web of some folders, files of several webs, or known collections.

    The text "cheddar" or "multiweb" always means the collection; write "./cheddar" for a folder.

    flip: the names of webs to turn the other way up, or True for all those in your own files.
    studies: from a pattern of names, such as "Lake*", to the study that those webs share. Any other
        web of yours is a study of its own.
    arguments: those of `read_web`, for your own files.
    """
    if unknown := arguments.keys() - (known := SHARED_ARGUMENTS):
        raise ValueError(unknown_name("argument of the reader", unknown.pop(), sorted(known)))
    reader = Reader(flip=flip if isinstance(flip, bool) else None, **arguments)
    listed: list[Any] = list(sources) if isinstance(sources, list | tuple) else [sources]
    if not listed or not all(isinstance(s, str | os.PathLike) and s != "" for s in listed):
        raise ValueError(f"webs must be a folder, a file or a collection's name, not {sources!r}")
    entries, unread, missing = list[_Entry](), dict[str, str](), list[str]()
    for source in dict.fromkeys(listed):
        try:
            entries += _known(source) if source in KNOWN else _own(source, reader, unread)
        except NotFetched as error:
            missing.append(str(error))
    if missing:
        raise NotFetched("\n".join(missing))
    if not entries:
        raise ValueError("; ".join(f"{place}: {reason}" for place, reason in unread.items()))
    found = by_shortest_name([(e.name, f"{e.source}/{e.name}", e) for e in entries])
    if not isinstance(flip, bool | None):
        for name in dict.fromkeys(map(str, several(flip))):
            if name not in found:
                raise ValueError("flip: " + unknown_name("web", name, found))
            turned = read_web(found[name].web, flip=True)
            found[name] = found[name]._replace(web=turned, flipped=not found[name].flipped)
    about = pd.DataFrame(found.values(), pd.Index(found, name="web"))
    about["study"] = _studies(found, studies)
    webs = {name: entry.web for name, entry in found.items()}
    return Collection(webs, about[["study", "paper", "compiled_by", "flipped"]], unread)


def _known(source: str) -> Iterator[_Entry]:
    known = KNOWN[source]
    papers = {name: paper for paper, names in known.papers.items() for name in names}
    for file in fetch(source):
        for name, web in read_all(file, Reader())[0].items():
            flip = name in known.upside_down
            upright = read_web(FoodWeb(**web), flip=flip)
            yield _Entry(source, name, upright, papers[name], known.compiled_by, flip)


def _own(source: Source, reader: Reader, unread: dict[str, str]) -> list[_Entry]:
    path = Path(source).expanduser()
    if not path.exists():
        raise ValueError(
            f"{os.fspath(source)!r} is no file or folder (the working directory is {Path.cwd()}), "
            f"and no known collection ({', '.join(KNOWN)})"
        )
    try:
        webs, refused = read_all(path, reader)
    except ValueError as error:
        unread[os.fspath(source)] = str(error).removeprefix(f"{path}: ")
        return []
    for place, reason in refused.items():
        unread[f"{path}/{place}" if place in unread else place] = reason
    origin, flipped = path.resolve().name, bool(reader.flip)
    return [_Entry(origin, name, FoodWeb(**web), flipped=flipped) for name, web in webs.items()]


def _studies(found: Mapping[str, _Entry], given: Mapping[str, str] | None) -> list[str]:
    if not isinstance(given, Mapping | None):
        raise ValueError(f"studies must be a dictionary like {{'Lake*': 'lakes'}}, not {given!r}")
    studies = {
        name: _SHARED_SITES.get(entry.paper) or entry.paper.rsplit(", ", 1)[0] or name
        for name, entry in found.items()
    }
    for pattern, study in (given or {}).items():
        matching = [name for name in found if name == pattern or fnmatchcase(name, str(pattern))]
        if not matching:
            raise ValueError("studies: " + unknown_name("web", str(pattern), found))
        studies |= dict.fromkeys(matching, str(study))
    return list(studies.values())
