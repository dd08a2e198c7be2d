"""Whether a fit can be trusted, and what to do if not, in plain words."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cdajax.errors import one_line
from cdajax.formulas.recipe import LeftOut
from cdajax.models import Model
from cdajax.report.bins import Binned, bin_events
from cdajax.report.categories import one_sided_categories
from cdajax.report.summary import has_draws, variables_of
from cdajax.sampling.diagnostics import find_problems

_MOST_NAMED = 8
_FEW_EVENTS_PER_COEFFICIENT = 3
_UNSOUND_REFERENCE = " The other levels are measured against the reference, so choose another with T(g, 'level')."
_MOSTLY_PRIOR = 0.6  # posterior sd over prior scale; each of two equal columns has 0.71


class Verdict(NamedTuple):
    """`problems` are with the draws, `cautions` with what the data can tell, and `notes` call for no action."""

    problems: list[str]
    cautions: list[str]
    notes: list[str]
    binned: Binned | None

    @property
    def headline(self) -> str:
        if self.problems:
            return "Do not rely on these draws as they are."
        if self.cautions:
            return "The sampler worked, but read the estimates with care."
        return "No problems found: the chains agree, and there are enough effective draws."


def counted(count: float, noun: str) -> str:
    """Return a count with its noun, as in "1 row" and "2,000 rows"."""
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


def _listing(names: list[str]) -> str:
    more = [f"{len(names) - _MOST_NAMED:,} more"] if len(names) > _MOST_NAMED else []
    *others, last = [*map(one_line, names[:_MOST_NAMED]), *more]
    return f"{', '.join(others)} and {last}" if others else last


def _sampling_problems(result: Any) -> list[str]:
    """Return what `sample` warned of, and what shows in the draws now, which may have been cut since."""
    about = result.posterior.attrs
    stats = {str(name): variable.values for name, variable in result.sample_stats.data_vars.items()}
    found = find_problems(result.posterior, stats, about["sampler"])
    return list(dict.fromkeys([*about.get("problems", "").splitlines(), *found]))


def _led_by_the_prior(model: Model, result: Any) -> list[str]:
    if "beta" not in result.posterior.data_vars:
        return []
    beta = result.posterior["beta"].values.reshape(-1, len(model.names))
    theta, _ = model.split_beta(beta[:: -(-len(beta) // 1000)].T)
    spread = (np.asarray(model.prior.matrix)[:, : model.width] @ theta).std(axis=1)
    return [f"`{name}`" for name, share in zip(model.standardized_names, spread, strict=False) if share > _MOSTLY_PRIOR]


def _data_cautions(model: Model) -> tuple[list[str], bool]:
    """Return what the outcomes alone give away, and whether the prior is then bound to matter everywhere."""
    events, size = float(np.sum(model.rows.y)), float(np.sum(model.rows.size))
    cautions = []
    if model.description.num_rows == 1:
        cautions.append(
            "The data are a single row. It can show one overall rate: every other estimate comes from the prior, and "
            "nothing can check the model. If you expected more rows, check how the table was read and filtered."
        )
    if events == 0:
        cautions.append(
            "There are no events: every outcome is zero. The data only put an upper limit on the rate, and the rest "
            "comes from the prior. Check that the outcome is the right column, and report the upper limit alone."
        )
    elif model.family.has_trials and events == size:
        cautions.append(
            "Every outcome is an event. The data only put a lower limit on the chance, and the rest comes from the "
            "prior. Check that the outcome is the right column, and report the lower limit alone."
        )
    if cautions:
        return cautions, True

    categories = list(one_sided_categories(model))
    for is_empty, words, limit in [(True, "no events", "upper"), (False, "only events", "lower")]:
        if names := [name for name, has_none in categories if has_none == is_empty]:
            cautions.append(
                f"There are {words} in {_listing(names)}. The data give such a category's risk only its {limit} limit, "
                "so the size of its effect comes from the prior. Report that limit, merge the category with another, "
                "or make its factor a group term such as (1|g)."
                + (_UNSOUND_REFERENCE if any("reference level" in name for name in names) else "")
            )
    if events < _FEW_EVENTS_PER_COEFFICIENT * model.width:
        cautions.append(
            f"With {counted(events, 'event')} for {counted(model.width, 'coefficient')}, the prior matters. "
            "Fit again under another prior, and see whether your conclusions hold."
        )
    return cautions, False


def _group_notes(model: Model) -> list[str]:
    notes = []
    for term in model.partitions:
        empty = np.count_nonzero(term.by_level(model.rows.y) == 0)
        if 0 < empty < term.count and term.covariate is None and term.has_scale:
            notes.append(
                f"There are no events in {empty:,} of the {term.count:,} levels of `{one_line(term.name)}`. That is "
                "no fault: their effects lean on the other levels'."
            )
    return notes


def judge(model: Model, result: Any, table: pd.DataFrame) -> Verdict:
    """Check the draws, the data and the predictions. `table` is the result's summary."""
    problems = _sampling_problems(result)
    cautions, is_all_prior = _data_cautions(model)
    binned = bin_events(model, result) if np.isfinite(table["mean"]).all() else None
    if not problems and binned is not None:
        if not is_all_prior and (names := _led_by_the_prior(model, result)):
            cautions.append(
                f"The data add little to the prior of {_listing(names)}. Unless you meant that prior to be strong, "
                "look for columns that repeat one another, barely vary, or split events from non-events."
            )
        if misses := int(binned.table["is_surprising"].sum()):
            cautions.append(
                f"The observed events are far from the predicted ones in {misses} of "
                f"{counted(len(binned.table), 'bin')} of risk. The model may lack a curve, an interaction or a group "
                "term" + (", or need family 'negative_binomial'." if model.family.name == "poisson" else ".")
            )
    notes = _group_notes(model)
    if left_out := [f"`{name}`" for name, variable in variables_of(result).items() if not has_draws(variable)]:
        notes.append(f"No draws of {_listing(left_out)} were kept, so their convergence was not checked.")
    return Verdict(problems, cautions, notes, binned)


def _left_out(left_out: LeftOut, kept: int) -> str | None:
    if not left_out.rows:
        return None
    columns = ", ".join(f"{count:,} in {name.removesuffix('=')}" for name, count in left_out.by_column.items())
    return f"{left_out.rows:,} of {left_out.rows + kept:,} rows were left out for missing values: {columns}"


def describe(model: Model, result: Any) -> dict[str, str]:
    """Return a line each on the model, the data and the run."""
    about, sizes, described = result.posterior.attrs, result.posterior.sizes, model.description
    data = [counted(described.num_rows, "row"), counted(described.num_events, "event")]
    for term in model.named_groups:
        data.append(f"{counted(term.count, 'level' if term.partition() else 'effect')} of {term.name}")
    lines = {
        "Formula": described.recipe.formula and " ".join(described.recipe.formula.split()),
        "Family": f"{described.family}, {described.link} link",
        "Data": ", ".join(data),
        "Missing": _left_out(described.recipe.left_out, described.num_rows),
        "Sampler": about["sampler"] + (f" ({about['sampler_reason']})" if "sampler_reason" in about else ""),
        "Draws": f"{counted(sizes['chain'], 'chain')} of {sizes['draw']:,}, seed {about['seed']}; warm-up and "
        f"compiling took {about['warmup_time']:.1f} s, sampling {about['sampling_time']:.2f} s",
    }
    return {name: one_line(text) for name, text in lines.items() if text}
