"""From a model to an ArviZ result."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from cdajax.errors import FitWarning, InputError
from cdajax.kernels.chains import Moments
from cdajax.models import Model
from cdajax.options import DEFAULT, Goal, Settings, check_options
from cdajax.runtime.meanwhile import meanwhile
from cdajax.sampling.checkpoints.checkpoint import open_checkpoint
from cdajax.sampling.checkpoints.folder import Folder
from cdajax.sampling.checkpoints.identity import identify_run, plain_labels
from cdajax.sampling.devices import choose_layout
from cdajax.sampling.diagnostics import find_problems, load_statistics
from cdajax.sampling.driver import Driver
from cdajax.sampling.memory import check_room, check_room_to_tune, room_for_draws
from cdajax.sampling.progress import progress_reporter
from cdajax.sampling.record import Record
from cdajax.sampling.result import to_arviz
from cdajax.sampling.settings import check_settings
from cdajax.sampling.signals import listening
from cdajax.sampling.stopping import check_goal, draws_wanted, most_draws, shortfall


class _Unstated(int):
    """A default that can be told from the same number given."""


_DEFAULT_DRAWS = _Unstated(DEFAULT.draws)


def _checked_result(
    record: Record, moments: Moments, labels: Any, attrs: dict[str, Any], ess: int | None, shows_progress: bool = False
) -> Any:
    """Return the result with its problems, and warn of each."""
    result = to_arviz(record, moments, labels, attrs)
    problems = [attrs["rounding"]] if "rounding" in attrs else []
    if "approximation" in attrs:
        problems.insert(0, f"These draws are approximate: {attrs['approximation']}")
    with progress_reporter(shows_progress) as report:
        report("checking convergence", 0, 0)
        problems += find_problems(result.posterior, record.between(0, record.count)["stats"], attrs["sampler"])
    problems += shortfall(record, ess)
    result.posterior.attrs["problems"] = "\n".join(problems)
    for problem in problems:
        warnings.warn(problem, FitWarning, stacklevel=3)
    return result


def sample(
    model: Model,
    *,
    chains: int = DEFAULT.chains,
    draws: int = _DEFAULT_DRAWS,
    ess: int | None = None,
    warmup: int | None = None,
    seed: int = DEFAULT.seed,
    sampler: Any = DEFAULT.sampler,
    options: Mapping[str, Any] | None = None,
    keep: str | Sequence[str] | None = None,
    thin: int = DEFAULT.thin,
    dtype: str | None = None,
    superchains: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: int | None = None,
    row_shards: int | None = None,
    progress: bool = True,
) -> Any:
    """Draw from a model's posterior.

    Parameters
    ----------
    chains, draws
        The number of chains, and of draws kept from each.
    ess
        Run until the worst coefficient and hyperparameter have this many effective draws, in the bulk and in the tails.
        `draws` is then a limit, and only if it is given.
    warmup
        The steps of tuning, none of which is kept. The default depends on the sampler.
    seed
        The same seed and arguments give the same draws.
    sampler
        ``"auto"`` chooses between ``"cda"`` and ``"nuts"``. The paper's algorithms and baselines have names too. A
        BlackJAX ``SamplingAlgorithm`` on the model's positions, or a function from the model to one, runs untuned.
    options
        The named sampler's own settings.
    keep
        The variables to store, such as ``["beta", "sd_g"]``. Of the others, only running means and standard deviations
        are kept, in the group ``posterior_moments``. The default is all.
    thin
        The steps taken for each draw.
    dtype
        ``"float64"`` (the default where the device has it) or ``"float32"``. Set-up is in float64 either way, and JAX's
        own setting is left as it was.
    superchains
        Start the chains in this many equal, consecutive groups, each from one point, as nested R-hat needs.
    checkpoint
        A folder to save the run in as it goes. Calling again with the same model and arguments resumes it, and more
        `draws` extend it. With a checkpoint, SIGTERM and SIGUSR1 save the run and exit with status 75.
    devices
        How many of JAX's devices to spread the chains over. The default is all, on every host.
    row_shards
        How many devices share one copy of the rows. The default is the fewest whose memory holds it.
    progress
        Show a bar on a terminal or in a notebook, and plain lines in a log.

    Returns
    -------
    InferenceData or DataTree, as the installed ArviZ has it
        ``posterior["beta"]`` has dims (chain, draw, coefficient). ``posterior.attrs`` says which sampler ran and why,
        and holds the priors, any problems, the seed and the versions. After Ctrl-C it has the draws made so far, and
        ``attrs["interrupted"]`` is 1.

    Warns
    -----
    FitWarning
        If R-hat, the effective sample size or the acceptance rate is poor, or the sampler is approximate.

    Examples
    --------
    >>> import cdajax
    >>> model = cdajax.from_arrays([[1, 0], [1, 1]], [12, 30], family="binomial", trials=[1e6, 1e6])
    >>> cdajax.sample(model, progress=False).posterior["beta"].shape
    (4, 1000, 2)
    """
    given = {name: value for name, value in locals().items() if name in Settings._fields}
    settings = check_settings(model, given)
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(f"`checkpoint` is {checkpoint!r}, but it must be the path of a folder.")
    ess, layout = check_options(Goal, {"ess": ess})["ess"], choose_layout(model, settings)
    if ess is not None:
        check_goal(settings)
    if ess is not None and draws is _DEFAULT_DRAWS:  # room for draws that are never made takes no memory
        most = layout.from_hosts(min(most_draws(ess, settings), room_for_draws(model, settings))).min()
        settings = settings._replace(draws=max(int(most), 1))
    else:
        check_room(model, settings)
    check_room_to_tune(model, settings)

    is_shown = progress is not False and layout.is_leader
    with ExitStack() as stack:
        stack.enter_context(meanwhile(load_statistics))
        stop, store = stack.enter_context(listening(for_scheduler=checkpoint is not None)), None
        if checkpoint is not None:
            about = Path(checkpoint), identify_run(model, settings), plain_labels(model)
            store = stack.enter_context(open_checkpoint(*about, settings.draws, layout.is_leader))
        report = stack.enter_context(progress_reporter(is_shown))
        record, moments, attrs = Driver(model, settings, layout, store, stop, report, ess).run()
    if record.count == 0:
        raise KeyboardInterrupt
    if stop.signal:
        wanted, attrs = draws_wanted(record, ess, settings.chains), attrs | {"interrupted": 1}
        warnings.warn(f"Interrupted: the result has {record.count:,} of {wanted:,} draws.", FitWarning, stacklevel=2)
    return _checked_result(record, moments, model.labels(), attrs, None if stop.signal else ess, is_shown)


def read_checkpoint(folder: str | os.PathLike[str]) -> Any:
    """Return the draws saved so far by a run, which may still be going, as `sample` would return them.

    `folder` is the `checkpoint` of `sample`, or the ``--out`` of the command. Nothing in it is changed or executed.

    Examples
    --------
    >>> import cdajax, tempfile
    >>> model = cdajax.from_arrays([[1, 0], [1, 1]], [12, 30], family="binomial", trials=[1e6, 1e6])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = cdajax.sample(model, checkpoint=folder, progress=False)
    ...     cdajax.read_checkpoint(folder).posterior["beta"].shape
    (4, 1000, 2)
    """
    inner = Path(folder, "checkpoint")
    files = Folder(inner if inner.is_dir() else Path(folder))
    snapshot, record = files.latest()
    if snapshot is None or record.count == 0:
        raise InputError(f"There are no saved draws in {folder}. Check the path, or wait until warm-up is over.")
    labels = files.read("labels")
    if labels is None:
        raise InputError(f"The labels in {folder} are damaged. Repeat the run's command, which writes them again.")
    return _checked_result(record, snapshot.moments, labels, snapshot.attrs, None)
