import warnings

import numpy as np
import pytest

import cdajax
from tests.inference.fits import table

FRAME = table(60).assign(id=np.arange(60))


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [("y ~ (1|id)", {}), ("y ~ (1|id)", {"weights": "w"}), ("p(y, 1) ~ (1|id) + (1|g)", {"family": "binomial"})],
)
def test_one_trial_to_a_level_cannot_determine_its_spread(formula, keywords):
    with pytest.warns(cdajax.FitWarning, match="cannot determine `sd_id`") as caught:
        cdajax.from_formula(formula, FRAME, **keywords)
    assert len(caught) == 1


@pytest.mark.parametrize(("response", "family"), [("k", "poisson"), ("p(k, n)", "binomial")])
def test_a_count_to_a_level_can(response, family):
    with warnings.catch_warnings(record=True, action="always") as caught:
        cdajax.from_formula(f"{response} ~ (1|id)", FRAME, family=family)
    assert not caught


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::cdajax.FitWarning")
def test_the_fit_does_not_ask_for_more_draws():
    result = cdajax.sample(cdajax.from_formula("y ~ x + (1|id)", FRAME), draws=100, progress=False)
    problems = result.posterior.attrs["problems"]
    assert "cannot determine `sd_id`" in problems and "more draws" not in problems
