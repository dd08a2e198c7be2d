import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cdajax
from cdajax.calibration.levels import calibrate_levels
from cdajax.kernels.judges.all_rows import RowByRow
from cdajax.kernels.moves.transport import Density, pack


@pytest.mark.parametrize("per_row", [False, True])
def test_gradient_and_ratio_are_those_of_the_change_of_variables(per_row):
    rng = np.random.default_rng(0)
    child, x = np.repeat(np.arange(9), 2), rng.normal(size=18)
    groups = {"top": child // 3, "crossed": np.arange(18) % 2, "x|child": (child, x)}
    groups |= {"row": (np.arange(18), 1 + x**2)} if per_row else {}
    X = np.column_stack([np.ones(18), x])
    model = cdajax.from_arrays(X, rng.poisson(3, 18), family="negative_binomial", groups=groups, offset=0.1 * x**2)
    calibration, evaluate = calibrate_levels(model, model.approximation), RowByRow().evaluate
    density = Density(model, calibration.followers, calibration.links)

    @jax.jit
    def both_ways(position, step):
        point = evaluate(model, model.flatten(position))
        phi, at = pack(point.unknowns), density.through(point)
        scores = density.scores(point.unknowns, model.rows.predictor(phi[:2]))
        cuts = np.cumsum([len(part) for part in scores])[:-1]

        def by_definition(phi):
            def effects(z):
                return jnp.concatenate(density.place(phi, model.rows.predictor(phi[:2]), jnp.split(z, cuts)).effects)

            log_jacobian = jnp.linalg.slogdet(jax.jacfwd(effects)(jnp.concatenate(scores)))[1]
            return model.logdensity_fn(model.unflatten(at(phi)[0])) + log_jacobian

        values, gradients = jax.vmap(jax.value_and_grad(by_definition))(jnp.stack([phi, phi + step]))
        moved = evaluate(model, at(phi + step)[0])
        ours = density.gradient(moved.unknowns, moved.eta), density.log_ratio(point, moved), at(phi)[1]
        return ours, (gradients[1], values[1] - values[0], point.eta)

    for ours, expected in zip(*both_ways(model.initial_position(), rng.normal(0, 0.3, 3 + len(groups))), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-8, atol=1e-10)
