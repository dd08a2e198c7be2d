import numpy as np

import cdajax
from cdajax.adaptation.survey import build_guide, survey_rows


def test_a_nearly_normal_posterior_needs_few_rows_to_guide_it():
    rng = np.random.default_rng(0)
    model = cdajax.from_arrays(rng.normal(size=(50_000, 2)), rng.poisson(1, 50_000), family="poisson")
    assert len(build_guide(model, survey_rows(model, *model.approximation[:2])).rows.y) == 128
