"""`Model.given`: a model with another prior or offset, whose stamp still says which table it has."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from cdajax.errors import InputError
from cdajax.models.alignment import check_aligned
from cdajax.models.observations import Source, check_column
from cdajax.models.priors.by_name import share_out
from cdajax.models.priors.coefficients import Flat
from cdajax.models.priors.propriety import check_flat_columns, check_sds_proper
from cdajax.models.priors.resolution import resolve_prior, stated_prior
from cdajax.models.rows import Rows
from cdajax.models.shrinkage import has_horseshoe
from cdajax.models.stamps import checksum
from cdajax.runtime.arrays import Leaf, add_up, gather, is_traced, namespace
from cdajax.terms.scaling import Scaling

if TYPE_CHECKING:
    from cdajax.models.model import Model


def _on_host(tree: Any) -> Any:
    """Keep known values known: under `jit`, any operation on JAX's arrays is traced."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), tree)


def _in_precision_of(model: "Model", tree: Any) -> Any:
    dtype = jnp.result_type(model.to_user) if is_traced(tree) else model.to_user.dtype
    return jax.tree.map(lambda leaf: leaf.astype(dtype), tree)


def _changed(model: "Model", part: str, values: Any, **fields: Any) -> "Model":
    changed, shape = replace(model, **fields), model.stamp.shape
    merged_rows = shape.merged_rows if len(changed.rows.y) == shape.rows else shape.rows
    shape = replace(shape, rows=len(changed.rows.y), given=shape.given | {part}, merged_rows=merged_rows)
    vars(changed)["stamp"] = model.stamp._replace(shape=shape, **{part: checksum(values)})
    return changed


def _check_flat(model: "Model", matrix: np.ndarray) -> None:
    rows, from_user, sd_prior = _on_host((model.rows, model.from_user, model.sd_prior))
    check_flat_columns(rows, model.family.has_trials, matrix, Scaling.of(from_user), model.names)
    tied = [name for structure in model.structures for name in structure.terms]
    check_sds_proper(rows, model.family.has_trials, sd_prior, True, tied)


def with_prior(model: "Model", prior: Any) -> "Model":
    shares, _ = share_out(prior, model.names)
    if model.shrunk is not None or has_horseshoe(prior):
        raise InputError("A horseshoe cannot be given or replaced afterwards. Build the model with the prior you want.")
    if not isinstance(prior, Mapping):
        standard, texts = stated_prior(prior, _on_host(model.to_user), model.names)
    elif is_traced(model.from_user):
        raise InputError("A dict of priors needs a model that is not traced. Close over the model, or give one prior.")
    else:
        standard, texts = resolve_prior(shares, Scaling.of(np.asarray(model.from_user)), model.names)
    is_known = not is_traced(model.rows._replace(offset=None), standard)
    if is_known and any(isinstance(own, Flat) for own, _ in shares):
        _check_flat(model, standard.matrix)
    if model.family.dispersion is not None:
        standard = standard._replace(matrix=namespace(standard.matrix).pad(standard.matrix, [(0, 0), (0, 1)]))
    standard, about = _in_precision_of(model, standard), model.description
    about = about and replace(about, priors=(*zip(model.names, texts, strict=True), *about.priors[len(texts) :]))
    return _changed(model, "priors", (standard, model.sd_prior), prior=standard, description=about)


def unmerged_rows(model: "Model") -> Rows:
    index, y, size = model.origin  # type: ignore[misc]
    return model.rows._replace(offset=None).take(index)._replace(y=y, size=size)


def _check_offset(offset: Any, num_rows: int) -> Leaf:
    shape = jnp.asarray(offset).shape if is_traced(offset) else np.shape(offset)
    if shape not in [(), (num_rows,), (num_rows, 1)]:
        raise InputError(
            f"`offset` has shape {shape}, but the model was built from {num_rows:,} rows. Give one value for each, in "
            "their order, without any that `drop_missing` left out."
        )
    if is_traced(offset):
        return jnp.broadcast_to(jnp.asarray(offset, float).reshape(-1), (num_rows,))
    return np.array(check_column("offset", offset, num_rows, Source()))


def with_offset(model: "Model", offset: Any) -> "Model":
    """Rows that were merged come apart, as their offsets may now differ. Rows that were sorted stay so."""
    rows, origin, merged_into, about = model.rows, model.origin, model.merged_into, model.description
    if about and about.recipe:
        check_aligned({"`offset`": offset}, about.recipe.training.labels)
    offset = _check_offset(offset, len((origin or rows).y))
    offset = offset if model.log_exposure is None else offset + _on_host(model.log_exposure)
    if origin is not None and len(origin.y) > len(rows.y):
        rows = unmerged_rows(model) if is_traced(model) else model.unmerged_rows
        merged_into, origin = origin.index, None
    elif origin is not None:
        offset = add_up(offset, _on_host(origin.index), len(offset))
    if about and about.recipe:  # new rows now need an offset of their own
        about = replace(about, recipe=replace(about.recipe, sources=about.recipe.sources | {"offset": None}))
    rows = rows._replace(offset=_in_precision_of(model, offset))
    return _changed(model, "offsets", rows.offset, rows=rows, origin=origin, merged_into=merged_into, description=about)


def shared_out(model: "Model", values: Leaf) -> Leaf:
    """Share out `values` (rows, ...) by size, if they are for rows that `with_offset` has since taken apart."""
    if len(values) != model.stamp.shape.merged_rows:
        return values
    totals = gather(add_up(model.rows.size, model.merged_into, len(values)), model.merged_into)
    return (gather(values, model.merged_into).T * (model.rows.size / jnp.where(totals > 0, totals, 1))).T
