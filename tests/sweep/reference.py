"""A problem's posterior by adaptive importance sampling, with nothing from cdajax."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

_LEAST_EFFECTIVE = 20_000
_BATCH = 40_000
_MOST_BATCHES = 40


class StudentProposal(NamedTuple):
    center: np.ndarray
    root: np.ndarray
    df: float

    def draw(self, rng, count):
        noise = rng.normal(size=(count, len(self.center))) / np.sqrt(rng.chisquare(self.df, (count, 1)) / self.df)
        return self.center + noise @ self.root.T

    def logdensity(self, points):
        squares, width = (((points - self.center) @ np.linalg.inv(self.root).T) ** 2).sum(axis=1), len(self.center)
        constant = special.gammaln((self.df + width) / 2) - special.gammaln(self.df / 2)
        constant -= width / 2 * np.log(self.df * np.pi) + np.linalg.slogdet(self.root)[1]
        return constant - (self.df + width) / 2 * np.log1p(squares / self.df)


def _curvature_root(problem, center, root):
    """Return a root of the inverse curvature at `center`, by finite differences on the scale that they find."""
    width = len(center)
    steps, signs = 0.05 * np.eye(width), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    moves = np.array([[[a * first + b * second for a, b in signs] for second in steps] for first in steps])
    for _ in range(12):
        values = problem.logdensity(center + moves.reshape(-1, width) @ root.T).reshape(width, width, 4)
        if not np.isfinite(values).all():
            root = root / 10
            continue
        sizes, vectors = np.linalg.eigh(-values @ [1, -1, -1, 1] / 0.01)
        root = root @ vectors / np.sqrt(np.clip(np.abs(sizes), 1e-2, None))
    return root


def _climb(problem, start, root):
    for _ in range(6):
        root = _curvature_root(problem, start, root)

        def loss_and_slope(u, start=start, root=root):
            nudges = 1e-4 * np.vstack([0 * u, np.eye(len(u)), -np.eye(len(u))])
            values = -np.maximum(problem.logdensity(start + (u + nudges) @ root.T), -1e200)
            return values[0], np.subtract(*values[1:].reshape(2, -1)) / 2e-4

        with np.errstate(all="ignore"):
            found = optimize.minimize(loss_and_slope, 0 * start, jac=True, options={"gtol": 1e-3})
        start = start + root @ found.x
        if np.linalg.norm(found.x) < 0.05:
            break
    return start, _curvature_root(problem, start, root)


def _peaks(problem):
    """Climb from a least-squares fit with every subset of the coefficients, so as to start on each side of a prior."""
    rates = (problem.y + 0.3) / (problem.trials + 0.6)
    target = (special.ndtri(rates) if problem.kind == "probit" else np.log(rates)) - problem.offset
    weighted, extra = problem.X * np.sqrt(problem.y + 0.3)[:, None], int(problem.has_dispersion)
    root = linalg.block_diag(np.linalg.inv(np.linalg.qr(weighted)[1]), np.eye(extra))
    subsets = [[0, 1, 2], [0, 1], [0, 2], [1, 2], [0], [1], [2]] if problem.df else [[0, 1, 2]]
    peaks = []
    for subset in subsets:
        start = np.zeros(3 + extra)
        start[subset] = np.linalg.lstsq(weighted[:, subset], target * np.sqrt(problem.y + 0.3))[0]
        center, found = _climb(problem, start, root)
        if all(np.linalg.norm(np.linalg.solve(other, center - known)) > 1 for known, other in peaks):
            peaks.append((center, found))
    masses = np.array([problem.logdensity(center[None])[0] + np.linalg.slogdet(root)[1] for center, root in peaks])
    return [peak for peak, mass in zip(peaks, masses, strict=True) if mass > masses.max() - 25]


def _weigh(problem, proposals, rng):
    points = np.vstack([proposal.draw(rng, _BATCH // len(proposals)) for proposal in proposals])
    densities = np.array([proposal.logdensity(points) for proposal in proposals])
    mixture = special.logsumexp(densities, axis=0)
    return points, problem.logdensity(points) - mixture, np.exp(densities - mixture)


def _refit(proposal, points, weights):
    """Take a step of weighted EM. The old scale counts as a few points, which keeps the new one regular."""
    if weights.sum() < 1e-12:
        return proposal
    weights = weights / weights.sum()
    whitened, count = np.linalg.solve(proposal.root, (points - proposal.center).T).T, 1 / (weights @ weights)
    pulls = weights * (proposal.df + points.shape[1]) / (proposal.df + (whitened**2).sum(axis=1))
    mean = pulls @ whitened / pulls.sum()
    spread = (count * ((whitened - mean).T * pulls) @ (whitened - mean) + 5 * np.eye(len(mean))) / (count + 5)
    return proposal._replace(
        center=proposal.center + proposal.root @ mean, root=proposal.root @ np.linalg.cholesky(spread)
    )


def weighted_draws(problem, seed):
    """Return points and their weights, worth at least 20,000 independent draws."""
    rng, peaks = np.random.default_rng(seed), _peaks(problem)
    # The wide ones never adapt. Their tails are heavier than any posterior's here, which bounds the weights.
    wide = [StudentProposal(center, 2 * root, 1.0) for center, root in peaks]
    fitted = [StudentProposal(center, factor * root, 4.0) for center, root in peaks for factor in (1, 2, 6)]
    if problem.matrix is not None:  # with no events, the posterior is a slice of the prior
        root = linalg.block_diag(np.linalg.inv(problem.matrix), 2 * np.eye(int(problem.has_dispersion)))
        fitted += [StudentProposal(np.zeros(len(root)), root, 4.0)] * 3
    for _ in range(5):
        points, logs, shares = _weigh(problem, fitted + wide, rng)
        weights = special.softmax(logs)
        fitted = [_refit(proposal, points, weights * share) for proposal, share in zip(fitted, shares, strict=False)]
    wide += [proposal._replace(root=1.5 * proposal.root, df=1.0) for proposal in fitted[2::3]]
    batches = []
    while len(batches) < _MOST_BATCHES:
        batches.append(_weigh(problem, fitted + wide, rng)[:2])
        weights = special.softmax(np.concatenate([logs for _, logs in batches]))
        if 1 / (weights @ weights) > _LEAST_EFFECTIVE:
            return np.vstack([points for points, _ in batches]), weights
    raise AssertionError(f"The reference for {problem.name} is worth only {1 / (weights @ weights):.0f} draws.")
