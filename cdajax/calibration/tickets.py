"""Tables from which a row is drawn by one look-up, with a chance that is known exactly."""

import numpy as np

from cdajax.runtime.arrays import aligned_empty, host_blocks


def issue_tickets(demand: np.ndarray, is_light: np.ndarray, total: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Give each light row one of `total` tickets, and the rest in proportion to `demand`.

    Return each ticket's row, each row's number of tickets, and a ticket's worth: a light row's cover its demand.
    """
    per_demand = (total - len(demand)) / max(demand.sum(where=is_light, dtype=float), 1e-290)
    # Reading a ticket is a cache miss unless the table is small.
    tickets = aligned_empty((total,), np.uint16 if len(demand) <= 2**16 else np.int32)
    counts = aligned_empty(demand.shape, np.int32)
    blocks = list(host_blocks(demand[:, None]))
    for block in blocks:
        counts[block] = np.where(is_light[block], demand[block] * np.float64(per_demand) + 1, 0)
    each, extra = divmod(total - int(counts.sum()), int(is_light.sum()))
    issued = 0
    for block in blocks:
        light = np.flatnonzero(is_light[block]) + block.start
        counts[light] += each + (np.arange(len(light)) < extra)
        owners = np.repeat(light, counts[light])
        tickets[issued : issued + len(owners)] = owners
        issued, extra = issued + len(owners), extra - len(light)
    return tickets, counts, 1 / per_demand
