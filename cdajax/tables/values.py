"""Columns as numbers, outcomes or categories, with errors that name the cell at fault."""

import re
import warnings

import numpy as np
import pandas as pd

from cdajax.errors import InputError
from cdajax.tables.frames import Places
from cdajax.tables.limits import MAX_LEVELS

_OUTCOMES = {"no": 0.0, "yes": 1.0, "false": 0.0, "true": 1.0}
_INITIALS = ({"n": 0.0, "y": 1.0}, {"f": 0.0, "t": 1.0})  # each pair only alone: F and N may mean something else
_MANY_LEVELS = 200
_MOST_SCALE_POINTS = 12
_MOST_JUDGED = 10_000  # levels; a factor with so many is refused in any case
# Looser than a number, so that "1,5", "$1,200" and "12 %" do not pass for categories either.
_NUMBER_LIKE = r"[-+−(]?[$€£¥]? ?-?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)? ?[%$€£¥)]?"
_AMOUNT = r"[-+−]?[.,]?[0-9](?:[0-9.,' ]*[0-9])?"
_CURRENCY = (
    r"[A-Z]{0,3}[$¢£¤¥฿₠-₿￥]|USD|EUR|GBP|CHF|JPY|CNY|RMB|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR|RUB|"
    r"zł|Kč|Ft|lei|[Kk]r\.?|Rs\.?|Rp|RM|S?[Ff]r\.|руб\.?|грн|лв\.?|元|円|원|(?i:euros?|dollars?)"
)
_MONEY = rf"[-+−(]?(?:(?:{_CURRENCY}) ?{_AMOUNT}(?:[.,]-| ?[kKMB])?|{_AMOUNT} ?(?:[kKM] ?)?(?:{_CURRENCY}))\)?"
_UNIT = r"(?:[^\W\d_]|[°%‰/℃℉'\"′″])(?:[^\W\d_]|[°%/²³.·^ ]|(?<=[m^])[23]){0,15}"
_WITH_UNIT = rf"[<>≤≥~]? ?{_AMOUNT} ?{_UNIT}(?:{_AMOUNT} ?{_UNIT})?|(?:[A-Z]{{3}}|R) {_AMOUNT}"
_ORDINAL = r"[0-9]+(?:(?:st|nd|rd|th|er|e)\b.*|[A-Za-z])"  # or a code, such as the stage 2b
_BOUND = rf"(?:[<>]=?|[≤≥~≈]) ?{_AMOUNT}|{_AMOUNT} ?(?:[*†]+|\([a-z]\)|± ?{_AMOUNT}|-)"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY = rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?[-/. ]+{_MONTH}[-/., ]+\d{{2,4}}|{_MONTH}\.? \d\d?,? \d{{4}}"
_DATE_LIKE = rf"(?:(?:{_DAY})(?:[ T]\d.*)?|\d\d?:\d\d(?::[\d.]+)?(?: ?[AaPp][Mm])?)"


def is_numeric(series: pd.Series) -> bool:
    """Say whether a column holds real numbers or booleans."""
    return series.dtype.kind in "biuf"


def as_categories(series: pd.Series) -> pd.Categorical:
    """Return the levels that occur: in the user's order if there is one, and otherwise sorted."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return pd.Categorical(series)
    labels = pd.Categorical(series)
    used = np.bincount(labels.codes[labels.codes >= 0], minlength=len(labels.categories)) > 0
    return labels if used.all() else labels.set_categories(labels.categories[used])


def as_numbers(series: pd.Series, name: str, places: Places, *, outcome: bool = False) -> np.ndarray:
    """Return a column as finite float64. An `outcome` may also be written yes/no or true/false."""
    if is_numeric(series):
        return check_finite(series.to_numpy(np.float64, na_value=np.nan), name, places)
    labels = as_categories(series)
    check_labelled(labels, name, places)
    texts = _texts(labels)
    numbers = pd.to_numeric(texts, errors="coerce").astype(float)
    if outcome:
        lower = texts.str.lower()
        words = next((initials for initials in _INITIALS if lower.isin(initials).all()), _OUTCOMES)
        numbers = numbers.fillna(lower.map(words).astype(float))
    values = numbers.to_numpy()[labels.codes]
    if (bad := np.isnan(values)).any():
        row = int(bad.argmax())
        cell = f"{name!r} has {str(labels[row])!r} in {places(row)}"
        if not outcome:
            raise InputError(
                f"{cell}, but it must hold numbers. Correct the cell, or if it is missing, empty it or give --missing."
            )
        raise InputError(
            f"{cell}, but an outcome must be a number, yes/no or true/false. Correct the cell, or name the level "
            f"that is the event, as in {name}[{texts.iloc[-1]!r}] ~ x."
        )
    return check_finite(values, name, places)


def check_finite(values: np.ndarray, name: str, places: Places, inputs: dict | None = None) -> np.ndarray:
    """Return `values` if all are finite. `inputs` are the columns that they were computed from."""
    finite = np.isfinite(values)
    if finite.all():
        return values
    bad = ~finite.reshape(len(values), -1).all(axis=1)
    row = int(bad.argmax())
    sources = [f"{key!r} is {column.iloc[row]}" for key, column in (inputs or {}).items() if key != name]
    where = f", where {' and '.join(sources)}" if sources else ""
    raise InputError(
        f"{name!r} is {values[~finite][0]} in {places(row)}{where}; it is not finite in {bad.sum():,} of "
        f"{len(bad):,} rows. Correct or remove those rows{', or change the transform' if sources else ''}."
    )


def check_labelled(labels: pd.Categorical, name: str, places: Places) -> None:
    """Require a level in every row."""
    if (missing := labels.codes < 0).any():
        raise InputError(f"{name!r} has no value in {places(missing.argmax())}. Make it cover every row.")


def has_stray_words(labels: pd.Categorical) -> bool:
    """Say whether the levels are many numbers and a few words, which even a categorical is unlikely to mean."""
    is_number = pd.to_numeric(_texts(labels), errors="coerce").notna()
    return len(is_number) > _MOST_SCALE_POINTS and 0.8 < is_number.mean() < 1


def check_not_numbers(labels: pd.Categorical, name: str, places: Places) -> None:
    """Refuse to take text for a factor when it looks like numbers or dates that failed to be read as such."""
    texts = _texts(labels)
    quoted = name if name.isidentifier() else f"`{name}`"
    as_factor = f"If the values are categories, write C({quoted})."
    if texts.str.fullmatch(_DATE_LIKE).to_numpy(bool).mean() > 0.5:
        raise InputError(
            f"{name!r} holds dates or times, such as {labels[0]!r}. Turn them into numbers first. {as_factor}"
        )
    if _check_amounts(labels, texts, name, places, as_factor):
        return
    like = texts.str.fullmatch(_NUMBER_LIKE).to_numpy(bool)
    is_words = like.sum() <= max(2, len(like) / 2) and like[labels.codes].mean() <= 0.5
    # Values past a limit of detection, such as <5, unless the labels are bands or the ends of a scale.
    marked = _fit(texts, _BOUND)
    if marked.any() and like.any() and (like | marked).all() and not _is_scale(texts):
        is_words = False
    # Codes have one width, as postcodes do; "05" could as well be an hour.
    if is_words or (texts.str.fullmatch(r"0\d{2,}").any() and texts.str.len().nunique() == 1):
        _warn_of_doubtful_levels(texts, name, as_factor)
        return
    if len(texts) <= _MOST_SCALE_POINTS and texts.str.fullmatch(r"\d+\+?").all() and texts.str.endswith("+").any():
        return  # a short top-coded scale, such as 0, 1, 2, 3+
    stray = ~like if not like.all() else pd.to_numeric(texts, errors="coerce").isna().to_numpy()
    if not stray.any():
        raise InputError(
            f"{name!r} holds numbers stored as text, such as {labels.categories[0]!r}. "
            f"If they are quantities, write as.numeric({quoted}). {as_factor}"
        )
    rows = np.flatnonzero(stray[labels.codes])
    firsts = rows[np.sort(np.unique(labels.codes[rows], return_index=True)[1])[:3]]
    cells = ", ".join(f"{labels[row]!r} in {places(row)}" for row in firsts)
    raise InputError(
        f"{name!r} looks numeric, but has {cells}; it is not a plain number in "
        f"{len(rows):,} of {len(labels):,} rows. Correct those cells. If they are missing, empty them or name them "
        f"with --missing. {as_factor}"
    )


def _fit(texts: pd.Series, pattern: str) -> np.ndarray:
    """Match with Python's own expressions, whose letters are those of every alphabet."""
    return np.array([found is not None for found in map(re.compile(pattern).fullmatch, texts.tolist())], bool)


def _is_scale(texts: pd.Series) -> bool:
    """Say whether labels count up in ones, as <1, 1, 2 and >2 do."""
    steps = np.diff(np.sort(pd.to_numeric(texts.str.strip("<>=≤≥ "), errors="coerce").to_numpy(float)))
    return bool(np.isin(steps, (0, 1)).all())


def are_few_amounts(texts: pd.Series) -> bool:
    """Say whether labels such as "7 days" and "14 days" are so few that they may well be the arms of a study."""
    labels = pd.Series(texts.dropna().unique())
    return len(labels) <= _MOST_SCALE_POINTS and bool(_fit(labels, r"[0-9]+ ?[A-Za-z]+").all())


def _check_amounts(labels: pd.Categorical, texts: pd.Series, name: str, places: Places, as_factor: str) -> bool:
    """Refuse amounts with a unit or a currency. Return whether there was reason to warn of them instead."""
    texts = texts[:_MOST_JUDGED]
    is_money, is_plain = _fit(texts, _MONEY), _fit(texts, _AMOUNT)
    is_amount = is_money | _fit(texts, _WITH_UNIT)
    if is_amount.sum() <= (~is_amount & ~is_plain).sum() or is_amount.sum() < is_plain.sum() / 2:
        return False
    amounts, row = texts[is_amount], (labels.codes == is_amount.argmax()).argmax()
    units = amounts.str.replace(r"^[0-9]+ ?", "", regex=True)
    if units.is_unique and not is_money.any() and _fit(units, r"[A-ZÀ-Ý][a-zß-ÿ]+( .*)?|[^0-9]{7,}").all():
        return False  # numbered labels, such as "1 Poor" and "2 Fair"
    cure = (
        f"write days({name})"
        if _fit(units, "(week|day|hour|min|sec)[a-z]*").all()
        else "take the unit out of the cells"
    )
    finding = (
        f"{name!r} looks like numbers with a currency or a unit, such as {labels[row]!r} in {places(row)}. "
        f"If they are quantities, {cure}. {as_factor}"
    )
    if is_money.any() or len(amounts) > _MOST_SCALE_POINTS or amounts.str.contains(r"\d[.,]\d").any():
        raise InputError(finding)
    # A few whole amounts, such as "10 mg" and "20 mg", may well be the arms of a study.
    is_code = _fit(amounts, _ORDINAL).all() and (len(amounts) < 3 or amounts.str[-1].nunique() > 1)
    if is_code or is_plain.sum() > 2:
        return False
    warnings.warn(f"{finding} It was taken for a factor.", stacklevel=2)
    return True


def _warn_of_doubtful_levels(texts: pd.Series, name: str, as_factor: str) -> None:
    """Speak up about a factor that may be numbers in a form not foreseen above, or one label spelt in two ways."""
    if len(texts) > MAX_LEVELS:
        return  # it is about to be refused
    lower = texts.str.normalize("NFKC").str.lower().str.replace(r" +", " ", regex=True).str.rstrip(".")
    if len(texts) > _MANY_LEVELS and texts.str.contains(r"\d").mean() > 0.5:
        doubt = f"has {len(texts):,} levels, such as {texts[0]!r}. If they are quantities, make them plain numbers"
    elif (is_repeated := lower.duplicated()).any():
        first, second = texts[lower == lower[is_repeated].iloc[0]].iloc[:2]
        doubt = f"has both {first!r} and {second!r} as levels. If they mean the same, spell them alike"
    else:
        return
    warnings.warn(f"The factor {name!r} {doubt}. {as_factor}", stacklevel=2)


def _texts(labels: pd.Categorical) -> pd.Series:
    return pd.Series(labels.categories.astype(str)).str.replace("[\u00a0\u202f]", " ", regex=True).str.strip()
