"""Facility location. All gains follow from each client's best and second-best offer."""

from typing import NamedTuple

import numpy as np

from torchsubmod._kernels.rows import Array, CompressedRows, column, row

_BEST, _SECOND, _THRESHOLD = 0, 1, 2


class Service(NamedTuple):
    """`levels` `(lanes, 3, m)` are each client's two best offers, and the best of the elements that never leave."""

    offers: CompressedRows
    levels: Array
    #: Sparse offers are transposed once the family is reversible.
    by_client: CompressedRows

    @staticmethod
    def of(offers: CompressedRows, m: int, dtype: type[np.floating]) -> "Service":
        return Service(offers, np.zeros((len(offers.firsts), 3, m), dtype), offers)

    @property
    def reads(self) -> tuple[float, float]:
        return (reads := self.offers.reads), 4 * reads

    def gain(self, lane: int, element: int, is_member: bool) -> float:
        # A member beats the second-best offer only where it makes the best.
        values, columns = row(self.offers, lane, element)
        levels = self.levels[lane, _SECOND if is_member else _BEST]
        total = nothing = levels.dtype.type(0)
        for entry in range(len(values)):
            lead = values[entry] - levels[column(columns, entry)]
            total += nothing if lead <= nothing else lead
        return total

    def flip(self, lane: int, element: int, holds: Array) -> None:
        values, columns = row(self.offers, lane, element)
        best, second = self.levels[lane, _BEST], self.levels[lane, _SECOND]
        if holds[element]:
            for entry in range(len(values)):
                client, offer = column(columns, entry), values[entry]
                lower = offer if offer < best[client] else best[client]
                second[client] = lower if lower > second[client] else second[client]
                best[client] = offer if offer > best[client] else best[client]
            return
        for entry in range(len(values)):
            client = column(columns, entry)
            high = low = self.levels[lane, _THRESHOLD, client]
            if values[entry] < second[client] or values[entry] <= low:
                continue
            # A dense column is read in place.
            start, stop = self.offers.starts[self.offers.firsts[lane]] + np.int64(client), 0
            if len(columns):
                number = self.by_client.firsts[lane] + np.int64(client)
                start, stop = self.by_client.starts[number], self.by_client.starts[number + 1]
            for place in range(stop - start if len(columns) else len(holds)):
                if holds[self.by_client.columns[start + place] if len(columns) else place]:
                    offer = self.by_client.values[start + place * (1 if len(columns) else len(values))]
                    high, low = (offer, high) if offer > high else (high, offer if offer > low else low)
            best[client], second[client] = high, low

    def reversible(self, n: int) -> "Service":
        by_client = self.offers.transposed(n, self.levels.shape[2]) if len(self.offers.columns) else self.offers
        return Service(self.offers, self.levels[:, :1].repeat(3, 1), by_client)

    def restricted(self, elements: Array) -> "Service":
        return self._replace(offers=self.offers.above(elements, self.levels[:, _BEST])).reversible(elements.shape[1])
