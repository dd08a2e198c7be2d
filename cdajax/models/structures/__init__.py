"""Normal priors on group effects that are more than independent with one scale: one kind to a file."""

from cdajax.models.structures.base import Independent, Placed, Structure, place_structures, shapes_of

__all__ = ["Independent", "Placed", "Structure", "place_structures", "shapes_of"]
