"""A run as the host holds it."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cdajax.kernels.chains import COUNTED, Moments
from cdajax.runtime.threads import count_cores, together

_LARGE_BYTES = 2**22


class Snapshot(NamedTuple):
    """The chains after `steps` steps, which gave `num_draws` draws each.

    `positions` are in the user's terms. `leaves` are the arrays of the kernel's states, which mean something only to
    the tuned kernel whose digest is `kernel`. `attrs` are those of the result so far.
    """

    steps: int
    num_draws: int
    positions: dict[str, np.ndarray]
    kernel: str
    leaves: list[np.ndarray]
    moments: Moments
    attrs: dict[str, Any]


def _copy(target: np.ndarray, source: np.ndarray) -> None:
    """Copy on every core. Touching fresh memory can cost as much as making the draws that fill it."""
    parts = count_cores() if source.nbytes > _LARGE_BYTES else 1
    pairs = zip(np.array_split(target, parts), np.array_split(source, parts), strict=True)
    together(*(partial(np.copyto, *pair) for pair in pairs))


@dataclass
class Record:
    """The kept variables and the statistics, each (chain, draw, ...), with room for `capacity` draws."""

    capacity: int
    count: int = 0
    arrays: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)

    def append(self, pieces: dict[str, dict[str, np.ndarray]]) -> None:
        """Add as many draws as there is room for; `pieces` has the groups "draws" and "stats"."""
        length = min(pieces["stats"]["acceptance_rate"].shape[1], self.capacity - self.count)
        for group, variables in pieces.items():
            if self.count == 0:
                self.arrays[group] = {
                    name: np.empty((len(piece), self.capacity, *piece.shape[2:]), piece.dtype)
                    for name, piece in variables.items()
                }
            # Another release may go on with a kernel that has other statistics. Only those of every draw stay,
            # but a count of faults begins at zero, so that the later draws' faults are not lost.
            for name in COUNTED.intersection(variables).difference(self.arrays[group]):
                self.arrays[group][name] = np.zeros((len(variables[name]), self.capacity), variables[name].dtype)
            self.arrays[group] = {name: store for name, store in self.arrays[group].items() if name in variables}
            for name, store in self.arrays[group].items():
                _copy(store[:, self.count : self.count + length], variables[name][:, :length])
        self.count += length

    def between(self, first: int, end: int) -> dict[str, dict[str, np.ndarray]]:
        return {
            group: {name: store[:, first:end] for name, store in stores.items()}
            for group, stores in list(self.arrays.items())
        }
