"""Simulated data for the two co-browsing applications of Duan, Johndrow and Dunson, and the paper's models for them.

The real data are not public. The parameters here are the paper's printed estimates. It prints nothing about the
sites' traffic or the covariates, so their distributions are our choice.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

import cdajax

NUM_SITES = 59_792
NUM_CLIENTS = 95


class Rates(NamedTuple):
    """Each site's co-browsing count `y` out of its `visits`, and the true values behind them."""

    y: np.ndarray
    visits: np.ndarray
    log_odds: np.ndarray
    mean: float
    variance: float


class Traffic(NamedTuple):
    """Each site's count `y` for one client, log(1 + count) for the others in `X`, and the true values behind them."""

    y: np.ndarray
    X: np.ndarray
    client_rates: np.ndarray
    coefficients: np.ndarray
    effects: np.ndarray
    mean: float
    variance: float


def simulate_rates(num_sites: int = NUM_SITES, seed: int = 0) -> Rates:
    """Simulate the hierarchical binomial study: log odds ~ N(−12.05, 7.7), and log visits ~ N(9, 1.5²).

    Examples
    --------
    >>> simulate_rates(100).y.shape
    (100,)
    """
    rng = np.random.default_rng(seed)
    mean, variance = -12.05, 7.7
    visits = np.ceil(rng.lognormal(9.0, 1.5, num_sites)).astype(np.int64)
    log_odds = rng.normal(mean, variance**0.5, num_sites)
    return Rates(rng.binomial(visits, expit(log_odds)), visits, log_odds, mean, variance)


def rates_model(data: Rates) -> Any:
    """Return the hierarchical binomial model with the paper's priors: θ₀ ~ N(−12, 49), and flat on the variance.

    The paper's θᵢ is ``Intercept + u_site[i]``.

    Examples
    --------
    >>> rates_model(simulate_rates(100)).names
    ('Intercept',)
    """
    return cdajax.from_arrays(
        np.ones((len(data.y), 1)),
        data.y,
        family="binomial",
        trials=data.visits,
        groups={"site": np.arange(len(data.y))},
        prior=cdajax.Normal(-12.0, 7.0),
        group_prior=cdajax.FlatVariance(),
        names=["Intercept"],
    )


def simulate_traffic(num_sites: int = NUM_SITES, num_clients: int = NUM_CLIENTS, seed: int = 0) -> Traffic:
    """Simulate the Poisson log-normal study.

    The coefficients have the printed mean, −0.041, and mean square, 0.231. The site effects are normal with the printed
    mean, −1.292, and mean square, 3.608. The other clients' counts are sparse, and share each site's popularity.

    Examples
    --------
    >>> simulate_traffic(100, 5).X.shape
    (100, 5)
    """
    rng = np.random.default_rng(seed)
    mean, variance = -1.292, 3.608 - 1.292**2
    coefficients = rng.normal(size=num_clients)
    coefficients -= coefficients.mean()
    coefficients = -0.041 + coefficients * (0.231 - 0.041**2) ** 0.5 / (coefficients.std() or 1)
    rates = np.exp(rng.normal(-2.0, 1.0, (num_sites, 1)) + rng.normal(0.0, 0.5, num_clients))
    X = np.log1p(rng.poisson(rates))
    effects = rng.normal(mean, variance**0.5, num_sites)
    return Traffic(rng.poisson(np.exp(X @ coefficients + effects)), X, rates, coefficients, effects, mean, variance)


def simulate_next_period(data: Traffic, seed: int) -> Traffic:
    """Draw all the counts again, for the same sites and clients with the same true values."""
    rng = np.random.default_rng(seed)
    X = np.log1p(rng.poisson(data.client_rates))
    return data._replace(X=X, y=rng.poisson(np.exp(X @ data.coefficients + data.effects)))


def traffic_model(data: Traffic) -> Any:
    """Return the Poisson log-normal model with the paper's priors: N(0, 100) on β and τ₀, and flat on the variance.

    The paper's τ₀ is ``Intercept``, and its τᵢ is ``Intercept + u_site[i]``.

    Examples
    --------
    >>> traffic_model(simulate_traffic(100, 2)).names
    ('Intercept', 'client1', 'client2')
    """
    return cdajax.from_arrays(
        np.column_stack([np.ones(len(data.y)), data.X]),
        data.y,
        family="poisson",
        groups={"site": np.arange(len(data.y))},
        prior=cdajax.Normal(0.0, 10.0),
        group_prior=cdajax.FlatVariance(),
        names=["Intercept", *(f"client{j + 1}" for j in range(data.X.shape[1]))],
    )
