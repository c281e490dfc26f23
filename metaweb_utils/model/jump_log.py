"""A list of every move that random migrants made."""

import numpy as np

from metaweb_utils.model.kernel.jumps import LOG_COLUMNS
from metaweb_utils.model.layout import Layout
from metaweb_utils.sweep.limits import check_memory

_ROWS = 2**16
_BYTES_PER_MOVE = 200  # with the copies that a result needs


class JumpLog:
    """The time loop writes in `rows`, which must be emptied after every `steps` steps."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        # A quiet route's migrants get a row each, but it has a quarter of one on average.
        per_step = 2 * len(layout.dynamics.jumpers) * len(layout.source) + 64
        self.steps = max(1, _ROWS // per_step)
        self.rows = np.empty((self.steps * per_step, len(LOG_COLUMNS)))
        self._kept, self._count = [self.rows[:0]], 0

    def keep(self, count: int, is_open: np.ndarray) -> None:
        """Take this many new rows."""
        if count:
            rows, route = self.rows[:count].copy(), LOG_COLUMNS.index("route")
            rows[:, route] = self._layout.open(is_open).order[rows[:, route].astype(int)]
            self._kept.append(rows)
            self._count += count
            mend = "shorten the run, or make the migrants larger"
            check_memory(self._count * _BYTES_PER_MOVE, "log_jumps", mend)

    def forget_after(self, time: float) -> None:
        """Drop the moves of a segment that is taken again."""
        while len(self._kept) > 1 and self._kept[-1][0, 0] > time:
            self._count -= len(self._kept.pop())

    def columns(self) -> dict[str, np.ndarray]:
        """Each move's time, species, source, target, count of migrants and abundance."""
        time, species, route, count, abundance = np.concatenate(self._kept).T
        return {
            "time": time,
            "species": species.astype(int),
            "source": self._layout.source[route.astype(int)].astype(int),
            "target": self._layout.target[route.astype(int)].astype(int),
            "count": count.astype(int),
            "abundance": abundance,
        }
