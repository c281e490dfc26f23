"""What the headings of a table mean, and which columns have them."""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property

from metaweb_utils.params import unknown_name
from metaweb_utils.read.names import key

RESOURCES = ("resource", "prey", "res", "plant", "flower", "host", "lower")
MUTUALISTS = ("pollinator", "visitor", "disperser", "frugivore", "mutualist")
CONSUMERS = (
    *("consumer", "predator", "pred", "con", "herbivore", "parasite", "parasitoid"),
    *("animal", "insect", "higher", *MUTUALISTS),
)
# In order of preference, where a file has several columns for one role.
_SUFFIXES = ("", "s", "taxonomy", "species", "taxon", "taxonname", "name", "sp", "node", "id")
MASSES = (
    *("bodymass", "bodymasses", "bodymassg", "bodymasskg"),
    *("meanmass", "mass", "massg", "masskg", "m"),
)


def role(heading: str, stems: Sequence[str] = RESOURCES + CONSUMERS) -> str | None:
    """The stem of a heading such as "Prey species", if it is among `stems`."""
    text = key(heading)
    return next((stem for stem in stems if text in [stem + end for end in _SUFFIXES]), None)


class Headings(list[str]):
    """A row of headings. Columns are found by the `key` of each, which `plain` holds."""

    @cached_property
    def plain(self) -> list[str]:
        return [key(heading) for heading in self]

    def called(self, keys: Iterable[str]) -> list[int]:
        """The first column for each of the `keys` that has one, in their order."""
        present = set(self.plain)
        return [self.plain.index(text) for text in keys if text in present]

    def find(self, keys: Iterable[str]) -> int | None:
        """The column whose heading comes first in `keys`."""
        return next(iter(self.called(keys)), None)

    def matching(self, pattern: str) -> list[int]:
        return [i for i, text in enumerate(self.plain) if re.fullmatch(pattern, text)]

    def named(self, name: object) -> int:
        """The column that the user named."""
        found = self.index(str(name)) if name in self else self.find([key(str(name))])
        if found is None:
            raise ValueError(unknown_name("column", str(name), self))
        return found

    def for_roles(self, stems: Sequence[str]) -> list[int]:
        """For each of the stems, the columns that have the plainest heading with it."""
        best = [i for stem in stems for i in self.called(stem + end for end in _SUFFIXES)[:1]]
        return [column for i in best for column in self.matching(self.plain[i])]

    def layout(self, *layouts: dict[str, str]) -> dict[str, int]:
        """The columns of the first layout that is complete. x is plainer than x_utm, and wins."""
        for patterns in layouts:
            found = {role: self.matching(pattern) for role, pattern in patterns.items()}
            if all(found.values()):
                return {role: min(found[role], key=lambda i: len(self.plain[i])) for role in found}
        return {}
