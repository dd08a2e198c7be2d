"""``cdajax predict``: a saved fit's predictions for a file of new data."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from cdajax.commands.flags import DATA_HELP, with_flags
from cdajax.errors import FitWarning, InputError, printable
from cdajax.options import Reading

_KIND_HELP = (
    "response (a probability or an expected count), link, expected (events, from the trials) or outcome (predictive "
    "draws)."
)


def _source(role: str) -> Any:
    return typer.Option(help=f"The column of the {role}, or one number. By default, as in the fit.")


def _name_or_number(text: str | None) -> str | float | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


@with_flags(Reading)
def predict(
    fit: Annotated[Path, typer.Argument(help="The folder that `cdajax fit` wrote.")],
    data: Annotated[Path, typer.Argument(help=f"The new rows. {DATA_HELP}")],
    out: Annotated[Path, typer.Option(help="The CSV file to write, with a row for each new row.")],
    kind: Annotated[str, typer.Option(help=_KIND_HELP)] = "response",
    interval: Annotated[float, typer.Option(help="The probability of the central interval.")] = 0.95,
    draws: Annotated[int, typer.Option(min=0, help="Also write so many draws for each row.")] = 0,
    ids: Annotated[list[str] | None, typer.Option("--id", help="A column to copy to the output. Repeatable.")] = None,
    trials: Annotated[str | None, _source("binomial trials")] = None,
    offset: Annotated[str | None, _source("offset")] = None,
    exposure: Annotated[str | None, _source("time or units at risk")] = None,
    group_effects: Annotated[bool, typer.Option(help="Without them, every group effect is zero.")] = True,
    seed: Annotated[int, typer.Option(help="For outcomes and for new groups.")] = 0,
    drop_missing: Annotated[bool, typer.Option("--drop-missing", help="Skip the rows that lack a value.")] = False,
    **reading: Any,
) -> None:
    """Write the mean and an interval of a saved fit's prediction for each new row."""
    from cdajax.formulas.files import read_new_table
    from cdajax.inference.csv_output import write_predictions
    from cdajax.inference.predictions import check_interval, parts_for
    from cdajax.inference.predictor import Predictor
    from cdajax.inference.saved_fits import FILE_NAME, read_fit
    from cdajax.inference.sources import NewRows

    parts, interval = parts_for(kind, group_effects), check_interval(interval)
    if out.is_dir() or any(out.exists() and own.exists() and out.samefile(own) for own in (data, fit, fit / FILE_NAME)):
        raise InputError(f"--out is {out}, which is a folder or one of the inputs. Name a new CSV file.")
    model, groups = read_fit(fit, {})
    predictor = Predictor(model, groups, seed=seed)
    if draws > predictor.count:
        raise InputError(f"--draws is {draws:,}, but the fit has only {predictor.count:,} draws. Ask for fewer.")
    for problem in str(groups["posterior"].attrs.get("problems", "") if "posterior" in groups else "").splitlines():
        warnings.warn(f"The fit had a problem: {problem}", FitWarning, stacklevel=1)

    given = {
        "trials": _name_or_number(trials),
        "offset": _name_or_number(offset),
        "exposure": _name_or_number(exposure),
    }
    frame, labels = read_new_table(data, model.recipe, given, parts, ids or [], **reading)
    rows = NewRows(model, frame, given, parts, drop_missing)
    write_predictions(out, predictor, rows, kind, interval, draws, labels)

    if rows.count < len(frame):
        warnings.warn(f"Left out {len(frame) - rows.count:,} rows with missing values.", stacklevel=1)
    for sentence in predictor.about_new_groups(rows.count):
        print(sentence)
    print(printable(f"Wrote {rows.count:,} rows to {out}"))
