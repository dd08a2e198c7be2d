"""`Model.given` makes the model that building it again would."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cdajax

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(60), 2000 + np.arange(60) % 3])
Y, OFFSET, EXPOSURE = RNG.poisson(1.0, 60), RNG.normal(size=60), 1.0 + np.arange(60) % 2
PRECISION = np.array([[2.0, 0.5], [0.5, 1.0]])
LAYOUTS = {
    "merged": {},
    "merged, with an exposure": {"exposure": EXPOSURE},
    "with an offset and an exposure": {"offset": OFFSET[::-1], "exposure": EXPOSURE, "weights": EXPOSURE},
    "with a dispersion": {"exposure": RNG.random(60), "family": "negative_binomial"},
    "sorted": {"offset": OFFSET[::-1], "exposure": EXPOSURE, "groups": np.arange(60) % 7},
    "merged, with a level for each row": {"groups": np.arange(60) % 6},
}
PRIORS = {
    "Normal": lambda scale: cdajax.Normal([1.0, scale], [3.0, scale]),
    "StudentT": lambda scale: cdajax.StudentT(3 + scale, 0.0, scale),
    "MultivariateNormal": lambda scale: cdajax.MultivariateNormal(scale, PRECISION / scale),
}


def build(**keywords):
    return cdajax.from_arrays(X, Y, **{"family": "poisson"} | keywords)


def somewhere(model):
    position = {"beta": jnp.array([-19.0, 0.01]), "log_dispersion": 0.3, "log_sd_group": -0.5}
    return position | {f"u_{term.name}": jnp.linspace(-1, 1, term.count) for term in model.groups}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_an_offset_goes_to_the_users_rows_and_replaces_only_the_offset(layout):
    model = build(**layout)

    def density(model, offset):
        return model.given(offset=offset).logdensity_fn(somewhere(model))

    expected = build(**layout | {"offset": OFFSET}).logdensity_fn(somewhere(model))
    twice = pickle.loads(pickle.dumps(model.given(offset=1.0)))
    found = density(twice, OFFSET), jax.jit(density)(model, OFFSET), jax.jit(lambda o: density(model, o))(OFFSET)
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("layout", ["merged", "sorted"])
def test_the_density_has_a_slope_in_the_offset(layout):
    model = build(**LAYOUTS[layout])
    position, exposure = somewhere(model), LAYOUTS[layout].get("exposure", 1)
    eta = X @ position["beta"] + OFFSET + (position["u_group"][np.arange(60) % 7] if model.groups else 0)
    slope = jax.jit(jax.grad(lambda offset: model.given(offset=offset).logdensity_fn(position)))(OFFSET)
    np.testing.assert_allclose(slope, Y - exposure * np.exp(eta), rtol=1e-9)


@pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
def test_a_prior_is_in_the_users_units(prior):
    model = build(family="negative_binomial")
    expected = build(family="negative_binomial", prior=prior(0.5))

    def density(model, scale):
        return model.given(prior=prior(scale)).logdensity_fn(somewhere(model))

    found = density(model, 0.5), jax.jit(density)(model, 0.5)
    np.testing.assert_allclose(found, expected.logdensity_fn(somewhere(model)), rtol=1e-10)
    assert model.given(prior=prior(0.5)).description.priors == expected.description.priors


def test_the_multivariate_normal_has_its_density_and_its_draws():
    truth, flat = stats.multivariate_normal([1.0, -1.0], np.linalg.inv(PRECISION)), build().given(prior=cdajax.Flat())
    model, points = build(prior=cdajax.MultivariateNormal(truth.mean, PRECISION)), np.array([[0, 0], [-3, 0.001]])
    gains = [model.logdensity_fn({"beta": beta}) - flat.logdensity_fn({"beta": beta}) for beta in points]
    np.testing.assert_allclose(np.diff(gains), np.diff(truth.logpdf(points)))
    draws = cdajax.sample_prior(model, draws=40_000, outcomes=False).prior["beta"].values[0]
    np.testing.assert_allclose(np.cov(draws.T), truth.cov, atol=4.5 * 1.15 * (2 / 40_000) ** 0.5)


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"offset": OFFSET[:3]}, r"`offset` has shape \(3,\), but the model was built from 60 rows"),
        ({"offset": np.append(OFFSET[1:], np.nan)}, "`offset` has nan in row 59"),
        ({"offset": ["a"] * 60}, "must hold real numbers"),
        ({"prior": cdajax.Normal(0, [1, 2, 3])}, r"`scale` has shape \(3,\).*each of the 2 coefficients"),
        ({"prior": cdajax.Normal(0, [1, 0])}, "`scale` is 0 for `x1`"),
        ({"prior": cdajax.MultivariateNormal(0, np.ones(2))}, r"`precision` has shape \(2,\).*a row and a column"),
        ({"prior": cdajax.MultivariateNormal(0, [[1, 2], [2, 1]])}, "not positive definite.*eigenvalue is -1"),
        ({"prior": cdajax.MultivariateNormal(0, [[1, 0], [0.5, 1]])}, "is 0 for `x0` and `x1`.*not symmetric"),
        ({"prior": cdajax.MultivariateNormal(0, [[1, 0], [0, np.inf]])}, "is inf.*must be finite"),
        ({"prior": cdajax.HalfStudentT()}, "Use cdajax.Normal"),
    ],
)
def test_a_bad_value_is_refused_even_inside_a_compiled_function(keywords, message):
    with pytest.raises(cdajax.InputError, match=message):
        jax.jit(lambda model: model.given(**keywords))(build())


def test_a_traced_value_of_the_wrong_shape_is_refused():
    model = build()
    for given in (
        lambda x: model.given(offset=x),
        lambda x: model.given(prior=cdajax.Normal(0, x)),
        lambda x: model.given(prior=cdajax.MultivariateNormal(0, jnp.diag(x))),
    ):
        with pytest.raises(cdajax.InputError, match="has shape"):
            jax.jit(given)(jnp.ones(3))
    with pytest.raises(cdajax.InputError, match="model.given"):
        jax.jit(lambda scale: build(prior=cdajax.Normal(0, scale)))(1.0)


def test_a_flat_prior_that_leaves_the_posterior_improper_is_refused():
    with pytest.raises(cdajax.InputError, match="improper"):
        cdajax.from_arrays(X, X[:, 1] > 2001).given(prior=cdajax.Flat())


def test_predictions_use_the_given_offset_and_ask_new_rows_for_theirs():
    model = build(prior=cdajax.Normal(0, 1e-9)).given(offset=OFFSET)
    result = cdajax.sample_prior(model, draws=2, outcomes=False)
    np.testing.assert_allclose(cdajax.predict(model, result)[0, 0], np.exp(OFFSET), rtol=1e-4)
    with pytest.raises(cdajax.InputError, match="need their own"):
        cdajax.predict(model, result, X)
