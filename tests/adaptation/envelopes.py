"""Envelopes of one shape, so that many fits share a compiled program."""

from dataclasses import replace

import numpy as np
from scipy import special

from cdajax.calibration.envelope import build_envelope


def of_one_shape(model, *arguments, heavy, capacity):
    """Pad the envelope to `heavy` rows, with one that has no trial, and to `capacity`, with spare places."""
    envelope = build_envelope(model, *arguments)
    if len(envelope.heavy) > heavy or envelope.capacity > capacity:
        return envelope
    padded = np.pad(envelope.heavy, (0, heavy - len(envelope.heavy)), constant_values=model.rows.size.argmin())
    chances = special.pdtr(np.arange(capacity), envelope.worth * len(envelope.tickets))
    return replace(envelope, heavy=padded, chances=chances, capacity=capacity)
