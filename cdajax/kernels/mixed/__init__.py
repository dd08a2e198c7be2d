"""Kernels for mixed models. `cda` is the default, made of the moves in `levels`, `shifts` and `transport`."""
