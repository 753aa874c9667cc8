"""Sums over ranks of an array of which each rank fills a part and needs a part."""

import numpy as np

from .team import Team


class Sums:
    """Rows before `common` travel only between the ranks that share them; the rest are summed over all ranks.

    `filled` and `needed` are this rank's ascending row indices. Making it and `complete` are collective.
    """

    def __init__(self, team: Team, filled: np.ndarray, needed: np.ndarray, common: int) -> None:
        self._team, self._common, self._links = team, common, []
        filled, needed = filled[filled < common], needed[needed < common]
        for rank, (theirs_filled, theirs_needed) in enumerate(team.gather((filled, needed))):
            outgoing, incoming = (
                np.intersect1d(filled, theirs_needed, True),
                np.intersect1d(theirs_filled, needed, True),
            )
            if rank != team.rank and len(outgoing) + len(incoming):
                self._links.append((rank, outgoing, incoming))

    def complete(self, values: np.ndarray) -> None:
        """Add the other ranks' shares to the rows that this rank needs."""
        if self._team.size == 1:
            return
        parcels = [(rank, values[out], np.empty((len(into), values.shape[1]))) for rank, out, into in self._links]
        self._team.swap(parcels)
        for (_, _, rows), (_, _, arrived) in zip(self._links, parcels, strict=True):
            values[rows] += arrived
        values[self._common :] = self._team.sum(values[self._common :])
