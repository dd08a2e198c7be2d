"""From a prior on the coefficients as a user states it to a `StandardPrior`.

Values that are being traced cannot be checked in time to raise an error. Bad ones become NaN, which a kernel reports.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from cdajax.errors import InputError
from cdajax.models.alignment import in_order
from cdajax.models.priors.by_name import Shares
from cdajax.models.priors.coefficients import Flat, MultivariateNormal, Normal, Prior, StandardPrior, StudentT
from cdajax.runtime.arrays import Leaf, is_traced, matmul, namespace
from cdajax.runtime.linear_algebra import cholesky
from cdajax.terms.scaling import Scaling

_INTERCEPT_SCALE = 10.0
_SLOPE_SCALE = 2.5
_NORMAL_DF = 1e12  # for a normal prior beside a Student-t one
_MOST_ASYMMETRY = 1e-3  # as a correlation; an inverse that was taken in float32 can have this much


def _numbers(prior: Prior, field: str, names: tuple[str, ...], shapes: list[tuple[int, ...]], rule: str) -> Leaf:
    value = in_order(getattr(prior, field), names, f"The prior's `{field}`")
    try:
        values = (jnp if is_traced(value) else np).asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The prior's `{field}` is {value!r}, but it must be {rule}.") from None
    if values.shape not in shapes:
        raise InputError(f"The prior's `{field}` has shape {values.shape}, but it must be {rule}.")
    return values


def _per_coefficient(prior: Prior, field: str, names: tuple[str, ...]) -> Leaf:
    rule = f"one number, or one for each of the {len(names)} coefficients: {', '.join(names)}"
    values = _numbers(prior, field, names, [(), (1,), (len(names),)], rule) + np.zeros(len(names))
    is_valid = (abs(values) < np.inf) & ((values > 0) | (field == "loc"))
    if is_traced(values):
        return jnp.where(is_valid, values, jnp.nan)
    if not is_valid.all():
        first = int(np.argmin(is_valid))
        rule = "finite" if field == "loc" else "positive and finite"
        raise InputError(f"The prior's `{field}` is {values[first]:g} for `{names[first]}`, but it must be {rule}.")
    return values


@np.errstate(all="ignore")
def _precision_root(prior: MultivariateNormal, names: tuple[str, ...]) -> Leaf:
    """Return the upper triangular R with RᵀR equal to the precision."""
    rule = f"a matrix with a row and a column for each of the {len(names)} coefficients: {', '.join(names)}"
    precision = _numbers(prior, "precision", names, [(len(names), len(names))], rule)
    roots = abs(precision.diagonal()) ** 0.5
    is_lopsided = abs(precision - precision.T) > _MOST_ASYMMETRY * roots[:, None] * roots
    root = cholesky((precision + precision.T) / 2).T
    if is_traced(precision):
        return jnp.where(is_lopsided.any(), jnp.nan, root)
    for is_bad, fault in (~np.isfinite(precision), "must be finite"), (is_lopsided, "is not symmetric there"):
        for row, column in np.argwhere(is_bad)[:1]:
            raise InputError(
                f"The prior's `precision` is {precision[row, column]:g} for `{names[row]}` and `{names[column]}`, but "
                f"it {fault}. Give the inverse of a covariance matrix."
            )
    if not np.isfinite(root).all():
        raise InputError(
            "The prior's `precision` is not positive definite: its least eigenvalue is "
            f"{np.linalg.eigvalsh(precision)[0]:.3g}. Give the inverse of a covariance matrix. If it is a penalty that "
            "leaves some direction free, add a small number to its diagonal."
        )
    return root


def _texts(name: str, columns: list[Leaf], ending: str = "") -> list[str]:
    if is_traced(columns):
        return [name] * len(columns[0])
    return [f"{name}({', '.join(f'{value:g}' for value in row)}){ending}" for row in zip(*columns, strict=True)]


def stated_prior(prior: Any, to_user: Leaf, names: tuple[str, ...]) -> tuple[StandardPrior, list[str]]:
    """Return the prior on the standardised coefficients, and each coefficient's prior in words."""
    count = len(names)
    if isinstance(prior, Flat):
        return StandardPrior(np.zeros(to_user.shape), np.zeros(count), None), ["flat"] * count
    if isinstance(prior, MultivariateNormal):
        loc, root = _per_coefficient(prior, "loc", names), _precision_root(prior, names)
        sds = root[0] if is_traced(root) else np.linalg.norm(np.linalg.inv(root), axis=1)
        texts = _texts("Normal", [loc, sds], ", as the margin of a MultivariateNormal")
        return StandardPrior(matmul(root, to_user), -matmul(root, loc), None), texts
    if isinstance(prior, Normal | StudentT):
        loc, scale = (_per_coefficient(prior, field, names) for field in ("loc", "scale"))
        df = _per_coefficient(prior, "df", names) if isinstance(prior, StudentT) else None
        texts = _texts(type(prior).__name__, [loc, scale] if df is None else [df, loc, scale])
        return StandardPrior(to_user / scale[:, None], -loc / scale, df), texts
    raise InputError(
        f"`prior` is {prior!r}. Use cdajax.Normal(loc, scale), cdajax.MultivariateNormal(loc, precision), "
        "cdajax.StudentT(df, loc, scale), cdajax.Horseshoe(expected), cdajax.Flat(), a dict of these by name, or None "
        "for the default."
    )


def _default_prior(scaling: Scaling) -> tuple[StandardPrior, list[str]]:
    count = len(scaling.scale)
    scale = np.where(np.arange(count) == scaling.intercept, _INTERCEPT_SCALE, _SLOPE_SCALE)
    texts = [f"Normal(0, {value:.3g})" for value in scale / np.abs(scaling.scale)]
    if scaling.intercept is not None and count > 1:
        texts[scaling.intercept] += " at centred predictors"
    return StandardPrior(np.diag(1 / scale), np.zeros(count), None), texts


def resolve_prior(shares: Shares, scaling: Scaling, names: tuple[str, ...]) -> tuple[StandardPrior, list[str]]:
    """Do `stated_prior` for each share of the coefficients. The rest get the default."""
    to_user = scaling.to_user()
    if len(shares) == 1 and len(shares[0][1]) == len(names):
        return stated_prior(shares[0][0], to_user, names)
    default, texts = _default_prior(scaling)
    parts, sources = [default], np.arange(len(names))
    for prior, places in shares:
        stated, own_texts = stated_prior(prior, to_user[places], tuple(names[j] for j in places))
        sources[places] = sum(len(part.shift) for part in parts) + np.arange(len(places))
        parts, texts = [*parts, stated], [*texts, *own_texts]
    xp, df = namespace(parts), None
    if any(part.df is not None for part in parts):
        if any(isinstance(prior, Flat) for prior, _ in shares):
            raise InputError("`prior` has both Flat and StudentT. In place of Flat, give a wide Normal.")
        df = xp.concatenate([_NORMAL_DF + 0 * part.shift if part.df is None else part.df for part in parts])[sources]
    matrix, shift = (xp.concatenate([part[k] for part in parts])[sources] for k in range(2))
    return StandardPrior(matrix, shift, df), [texts[j] for j in sources]
