"""A run from tuning to its last draw, in stretches short enough to report, to save and to stop between."""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from cdajax.adaptation.journal import keeping_journal
from cdajax.adaptation.plan import Plan
from cdajax.adaptation.warmup import plan_split_groups
from cdajax.kernels.chains import Moments
from cdajax.models import Model
from cdajax.options import Settings
from cdajax.random.streams import as_key, split_on_host
from cdajax.runtime.precision import in_precision
from cdajax.sampling.chains import Chains
from cdajax.sampling.checkpoints.checkpoint import Checkpoint
from cdajax.sampling.devices import Layout
from cdajax.sampling.float32 import choose_frame, narrow, rounding_problem
from cdajax.sampling.progress import Report
from cdajax.sampling.record import Record
from cdajax.sampling.result import describe
from cdajax.sampling.settings import find_planner
from cdajax.sampling.signals import Stop
from cdajax.sampling.stopping import draws_wanted

_STRETCH_SECONDS = 0.5


@dataclass
class Driver:
    model: Model
    settings: Settings
    layout: Layout
    checkpoint: Checkpoint | None
    stop: Stop
    report: Report
    ess: int | None = None

    def run(self) -> tuple[Record, Moments, dict[str, Any]]:
        """Return the draws, the moments of the variables left out, and the result's attributes."""
        draws = self.settings.draws
        snapshot, record = (
            (self.checkpoint.snapshot, self.checkpoint.record) if self.checkpoint else (None, Record(draws))
        )
        if snapshot is not None and record.count >= self._wanted(record):
            return record, snapshot.moments, snapshot.attrs

        started = time.perf_counter()
        self.report("approximating the posterior" if snapshot is None else f"resuming at draw {record.count}", 0, 0)
        with in_precision(self.model, "float64"), jax.default_device(self.layout.setup_device):
            plan_key, chain_key = split_on_host(as_key(np.array(divmod(self.settings.seed, 2**32), np.uint32)))
            if snapshot is None:
                self.model.approximation  # noqa: B018
                self.report("tuning", 0, 0)
            frame = choose_frame(self.model, self.settings, record)
            plan, attrs = self._tune(plan_key, self.model if frame is None else frame.model())
        with in_precision(self.model, self.settings.dtype):
            chains = Chains(plan, chain_key, self.settings, self.layout, snapshot, frame)
            burn_in = 0 if record.count else plan.burn_in
            del plan
            attrs |= {name: snapshot.attrs[name] if snapshot else 0.0 for name in ("warmup_time", "sampling_time")}
            attrs["warmup_time"] += time.perf_counter() - started
            self.stop.is_deferred = True
            self._advance(chains, burn_in, record, attrs)
            if self.checkpoint:
                self.checkpoint.save(chains.snapshot(record.count, dict(attrs)))
            return record, chains.moments(), attrs

    def _wanted(self, record: Record) -> int:
        return draws_wanted(record, self.ess, self.settings.chains)

    def _on_journal_entry(self) -> None:
        if self.checkpoint:
            self.checkpoint.note_journal_entry()
        self.stop.check()

    def _tune(self, key: Array, model: Model) -> tuple[Plan, dict[str, Any]]:
        settings = self.settings
        planner = find_planner(model, settings.sampler, settings.options)
        if model.groups and self.layout.row_shards > 1:
            planner = partial(plan_split_groups, is_auto=settings.sampler == "auto")
        with keeping_journal(self.checkpoint.journal if self.checkpoint else {}, self._on_journal_entry):
            plan = planner(model, key, settings.chains, settings.warmup)
        if self.checkpoint:
            self.checkpoint.save_journal()
        origins = np.arange(settings.chains) // (settings.chains // (settings.superchains or settings.chains))
        plan = plan._replace(starts=jax.tree.map(lambda leaf: np.asarray(leaf)[origins], plan.starts))
        attrs = describe(model, plan, settings) | {"devices": self.layout.num_devices}
        if settings.dtype == "float64":
            return plan, attrs
        rounding = rounding_problem(model, plan)
        return narrow(plan), attrs | ({} if rounding is None else {"rounding": rounding})

    def _advance(self, chains: Chains, burn_in: int, record: Record, attrs: dict[str, Any]) -> None:
        pace, thin, wanted = 1, self.settings.thin, 0
        while record.count < wanted or record.count < (wanted := self._wanted(record)):
            started = time.perf_counter()
            # Clocks and signals differ between hosts, and all must do the same next.
            hosts = self.layout.from_hosts(pace, self.stop.signal, bool(self.checkpoint and self.checkpoint.is_due()))
            pace, before = int(hosts[:, 0].min()), chains.steps
            if hosts[:, 1].any():
                self.stop.signal = int(hosts[:, 1].max())
                return
            if self.checkpoint and hosts[:, 2].any():
                self.checkpoint.save(chains.snapshot(record.count, dict(attrs)))

            if before < burn_in:
                chains.discard(min(burn_in - before, chains.length, pace))
                self.report("warm-up", chains.steps, burn_in)
            else:
                record.append(chains.draw(min(wanted - record.count, chains.length, max(pace // thin, 1)), thin))
                self.report("sampling", record.count, wanted)
            seconds = time.perf_counter() - started
            attrs["warmup_time" if before < burn_in else "sampling_time"] += seconds
            pace = int(np.clip(_STRETCH_SECONDS * (chains.steps - before) / seconds, 1, 2**30))
