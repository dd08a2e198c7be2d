"""The algorithms of Duan, Johndrow and Dunson, "Scaling up Data Augmentation MCMC via Calibration", for BlackJAX.

Each function that builds a kernel returns a `blackjax.base.SamplingAlgorithm`, whose state has a `position` in the
user's units and whose info has `acceptance_rate` and `is_accepted`. `cdajax.sample` runs the same kernels by name.
"""

from typing import Annotated, Any

from blackjax.adaptation.base import AdaptationResults
from blackjax.base import AdaptationAlgorithm, SamplingAlgorithm
from jax import Array
from jax.typing import ArrayLike

from cdajax.kernels.chains import Sampler
from cdajax.models import Model, Position
from cdajax.options import checked, from_zero
from cdajax.paper import samplers, warmup
from cdajax.paper.checks import INFORMATION, Accept, Fraction, Information, Positive, Switch, unmerge
from cdajax.paper.planners import check_suits
from cdajax.paper.rules import Calibration, closed_form

__all__ = [
    "adaptation",
    "approximate_cda_gibbs",
    "approximate_nb_da",
    "approximate_subsampled",
    "cda",
    "da",
    "fisher_rule",
    "metropolis",
    "optimized_rule",
    "px_da",
    "scaled_da",
    "unmerge",
]


def fisher_rule(model: Model, position: Position) -> Calibration:
    """Return the closed-form (r, b) at `position`, for each of the model's merged rows. It works under jit and vmap.

    Examples
    --------
    >>> import cdajax
    >>> model = cdajax.from_arrays([[1.0]], [1], family="binomial", link="probit", trials=10_000)
    >>> r, b = cdajax.paper.fisher_rule(model, {"beta": [-3.7]})
    >>> round(float(r[0])), round(float(b[0]))
    (597, -87)
    """
    check_suits("paper_cda", model)
    return warmup.calibrate(closed_form, model, position)


@checked
def optimized_rule(model: Model, position: Position, information: Information = "expected") -> Calibration:
    """Return the (r, b) that minimises Rao's distance from the ``"expected"`` or ``"observed"`` `information`.

    Examples
    --------
    >>> import cdajax
    >>> model = cdajax.from_arrays([[1.0]], [1], family="binomial", link="probit", trials=10_000)
    >>> round(float(cdajax.paper.optimized_rule(model, {"beta": [-3.7]}).r[0]))
    597
    """
    check_suits("paper_cda", model)
    return warmup.calibrate(warmup.OPTIMIZED_RULES[information], model, position)


def _cda(model: Model, r: Any, b: Any, accept: str) -> Sampler:
    check_suits("paper_cda", model)
    return samplers.sites_cda(model, r, b, accept) if model.groups else samplers.cda(model, r, b)


@checked
def adaptation(model: Model, information: Annotated[str | None, INFORMATION] = None) -> AdaptationAlgorithm:
    """Let (r, b) follow a chain of `cda`, and then freeze them.

    Parameters
    ----------
    information
        None for `fisher_rule`; ``"expected"`` or ``"observed"`` for `optimized_rule`.

    Returns
    -------
    AdaptationAlgorithm
        ``run(key, position, num_steps=200)`` returns ``(state, parameters), info``. `parameters` are the keywords of
        `cda`. `info.r` and `info.b` (steps, k) are the trace for the k merged rows in `info.rows`, at most 1,000.

    Examples
    --------
    >>> import jax, cdajax
    >>> model = cdajax.from_arrays([[1.0]], [1], family="binomial", link="probit", trials=1000)
    >>> adaptation = cdajax.paper.adaptation(model)
    >>> (state, parameters), info = adaptation.run(jax.random.key(0), model.initial_position(), 50)
    >>> algorithm = cdajax.paper.cda(model, **parameters)
    >>> info.r.shape
    (50, 1)
    """
    sampler = _cda(model, 1.0, 0.0, "site")
    rule = closed_form if information is None else warmup.OPTIMIZED_RULES[information]

    def run(rng_key: Array, position: Position, num_steps: int = warmup.ADAPTATION_STEPS) -> tuple[Any, Any]:
        num_steps = from_zero("num_steps", num_steps)
        state, calibration, info = warmup.adapt(sampler, rule, rng_key, position, num_steps)
        return AdaptationResults(state, calibration._asdict()), info

    return AdaptationAlgorithm(run)  # type: ignore[arg-type]


@checked
def cda(model: Model, r: ArrayLike, b: ArrayLike, accept: Accept = "site") -> SamplingAlgorithm:
    """Build calibrated data augmentation with a Metropolis-Hastings step. It is exact for any r and b.

    Parameters
    ----------
    r, b
        The scale and the shift: one number, or one for each row (the user's, or the merged ones that the rules return).
        For a mixed model, one for each level.
    accept
        For a mixed model, ``"site"`` accepts each effect on its own, and ``"joint"`` all at once with the coefficients.

    Examples
    --------
    >>> import cdajax
    >>> model = cdajax.from_arrays([[1.0]], [1], family="binomial", trials=1e6)
    >>> state = cdajax.paper.cda(model, r=5e-6, b=12.4).init({"beta": [-14.0]})
    """
    return _cda(model, r, b, accept).algorithm()


def approximate_cda_gibbs(model: Model, r: ArrayLike, b: ArrayLike) -> SamplingAlgorithm:
    """Build `cda` without its accept step. Its draws are from the surrogate's posterior, not the model's.

    Examples
    --------
    >>> import cdajax
    >>> model = cdajax.from_arrays([[1.0]], [1], family="binomial", trials=1e6)
    >>> algorithm = cdajax.paper.approximate_cda_gibbs(model, r=5e-6, b=12.4)
    """
    check_suits("approximate_cda_gibbs", model)
    return samplers.cda_gibbs(model, r, b).algorithm()


@checked
def approximate_subsampled(
    model: Model,
    key: Array,
    fraction: Fraction = 0.01,
    r: ArrayLike | None = None,
    b: ArrayLike | None = None,
    redraw: Switch = True,
) -> SamplingAlgorithm:
    """Build a logit kernel that reads every row with an event and a `fraction` of the rest. It is approximate.

    With `r` and `b` it is CDA, and without them plain data augmentation. `key` shuffles the rows. The subset is drawn
    again at each step, or once only if `redraw` is false.

    Examples
    --------
    >>> import jax, numpy as np, cdajax
    >>> model = cdajax.from_arrays(np.ones((1000, 1)), np.arange(1000) < 5)
    >>> algorithm = cdajax.paper.approximate_subsampled(model, jax.random.key(0), fraction=0.1)
    """
    check_suits("approximate_subsampled_da" if r is None else "approximate_subsampled_cda", model)
    return samplers.subsampled(model, key, fraction, redraw, r, b).algorithm()


def da(model: Model) -> SamplingAlgorithm:
    """Build plain data augmentation: Albert and Chib's for probit, and Pólya-Gamma for logit.

    Examples
    --------
    >>> import cdajax
    >>> algorithm = cdajax.paper.da(cdajax.from_arrays([[1.0]], [3], family="binomial", trials=10))
    """
    check_suits("da", model)
    return samplers.da(model).algorithm()


def px_da(model: Model) -> SamplingAlgorithm:
    """Build Liu and Wu's parameter-expanded data augmentation, for probit.

    Examples
    --------
    >>> import cdajax
    >>> algorithm = cdajax.paper.px_da(cdajax.from_arrays([[1.0]], [3], family="binomial", link="probit", trials=10))
    """
    check_suits("px_da", model)
    return samplers.px_da(model).algorithm()


@checked
def approximate_nb_da(model: Model, limit: Positive = 1000.0) -> SamplingAlgorithm:
    """Build data augmentation for the negative binomial approximation of a Poisson model, with λ = `limit`.

    Examples
    --------
    >>> import cdajax
    >>> algorithm = cdajax.paper.approximate_nb_da(cdajax.from_arrays([[1.0]], [3], family="poisson"))
    """
    check_suits("approximate_nb_da", model)
    return samplers.nb_da(model, limit).algorithm()


@checked
def scaled_da(model: Model, alpha: Positive = 2.0) -> SamplingAlgorithm:
    """Build Metropolis-Hastings that proposes the step of `da`, times `alpha`.

    Examples
    --------
    >>> import cdajax
    >>> algorithm = cdajax.paper.scaled_da(cdajax.from_arrays([[1.0]], [3], family="binomial", trials=10), 1.5)
    """
    check_suits("scaled_da", model)
    return samplers.scaled_da(model, alpha).algorithm()


@checked
def metropolis(model: Model, scale: Positive = 1.0, local: Switch = True) -> SamplingAlgorithm:
    """Build Metropolis-Hastings that proposes from N(θ, `scale`²·I⁻¹).

    I is the Hessian of the negative log posterior: at θ if `local`, and otherwise at the mode.

    Examples
    --------
    >>> import cdajax
    >>> algorithm = cdajax.paper.metropolis(cdajax.from_arrays([[1.0]], [3], family="poisson"))
    """
    check_suits("metropolis", model)
    return samplers.metropolis(model, scale, local).algorithm()
