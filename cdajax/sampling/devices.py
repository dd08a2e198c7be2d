"""Where a run's chains and rows lie: on one device, or over a mesh of devices that may span hosts."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec as Spec

from cdajax.errors import InputError
from cdajax.kernels.chains import Moments, Sampler, Stretch, advance, start_chains
from cdajax.kernels.lanes import advance_in_lanes
from cdajax.models import Model
from cdajax.models.rows import ROW_AXIS, RowShard
from cdajax.options import Settings, check_count
from cdajax.terms import map_rows, row_arrays

_CHAIN_AXIS = "chains"
_BY_CHAIN, _BY_ROW, _WHOLE = Spec(_CHAIN_AXIS), Spec(ROW_AXIS), Spec()
_MOMENTS = Moments(_WHOLE, _BY_CHAIN, _BY_CHAIN)  # type: ignore[arg-type]
_TICKET_BYTES = 20
_DATA_SHARE = 0.5


@partial(jax.jit, static_argnums=(0, 1))
def _start_on_mesh(mesh: Mesh, specs: tuple, sampler: Sampler, positions: Any) -> Any:
    return _on_mesh(start_chains, mesh, specs, sampler, [_BY_CHAIN], _BY_CHAIN)(positions)


@partial(jax.jit, static_argnums=(0, 1, 8, 9))
def _advance_on_mesh(mesh: Mesh, specs: tuple, sampler: Sampler, *arguments: Any) -> Stretch:
    *traced, length, keep, moments = arguments
    by_draw: Any = Spec(None, _CHAIN_AXIS)
    layouts = [_BY_CHAIN, _BY_CHAIN, _WHOLE, _WHOLE, _WHOLE, _MOMENTS], Stretch(_BY_CHAIN, by_draw, by_draw, _MOMENTS)
    run = _on_mesh(lambda *local: advance(*local[:-1], length, keep, local[-1]), mesh, specs, sampler, *layouts)
    return run(*traced, moments)


def _on_mesh(function: Any, mesh: Mesh, specs: tuple, sampler: Sampler, others: list, results: Any) -> Any:
    in_specs = jax.tree.unflatten(jax.tree.structure(sampler), specs), *others
    return partial(jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=results, check_vma=False), sampler)


def _specs(sampler: Sampler) -> tuple:
    return tuple(_WHOLE if isinstance(leaf, int | float) else leaf.sharding.spec for leaf in jax.tree.leaves(sampler))


@dataclass(frozen=True)
class Layout:
    """A `mesh` of (groups of chains, shards of rows), or None for the default device alone.

    `setup_device` is where the plan is made, if that is not the default device.
    """

    mesh: Mesh | None
    num_chains: int
    setup_device: Any = None

    @property
    def num_devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def row_shards(self) -> int:
        return 1 if self.mesh is None else self.mesh.shape[ROW_AXIS]

    @property
    def spans_hosts(self) -> bool:
        return self.mesh is not None and self.mesh.is_multi_process

    @property
    def is_leader(self) -> bool:
        """Whether this is the process that writes files and reports progress."""
        return not self.spans_hosts or jax.process_index() == 0

    def _put(self, leaf: Any, spec: Spec = _WHOLE) -> Any:
        """Lay out an array that every host has. Rows are padded with zeros, which count for nothing."""
        if isinstance(leaf, int | float):
            return leaf
        if self.mesh is None:
            return jax.device_put(leaf if self.setup_device is None else np.asarray(leaf))
        whole = np.asarray(leaf)
        length = -(-len(whole) // self.row_shards) if spec == _BY_ROW else None

        def piece(index: Any) -> np.ndarray:
            part = whole[index]
            missing = 0 if length is None else length - len(part)
            return np.pad(part, [(0, missing)] + [(0, 0)] * (part.ndim - 1)) if missing else part

        shape = whole.shape if length is None else (length * self.row_shards, *whole.shape[1:])
        return jax.make_array_from_callback(shape, NamedSharding(self.mesh, spec), piece)

    def place(self, sampler: Sampler) -> Sampler:
        """Give every device the sampler, with its share of the arrays that are as long as the data."""
        specs = jax.tree.map(lambda _: _WHOLE, sampler)
        if self.row_shards > 1:
            # NUTS's transposed copy of the design would be a second set of rows.
            parameters = {name: None if name == "columns" else value for name, value in sampler.parameters.items()}
            # A term with a level for each row has no index until its rows are mapped.
            model = replace(sampler.model, rows=RowShard(*map_rows(lambda array: array, sampler.model.rows)))
            sampler = replace(sampler, model=model, parameters=parameters)
            parts = filter(None, [parameters.get("judge"), *(parameters.get("moves") or ())])
            long = row_arrays(model.rows) + [array for part in parts for array in part.long_arrays()]
            specs = jax.tree.map(lambda leaf: _BY_ROW if any(leaf is each for each in long) else _WHOLE, sampler)
        return jax.tree.map(self._put, sampler, specs)

    def scatter(self, tree: Any) -> Any:
        """Hand out arrays whose first axis is the chain. Copies of the first chains fill up the last devices."""
        groups = self.num_devices // self.row_shards
        index = np.arange(-(-self.num_chains // groups) * groups) % self.num_chains
        return jax.tree.map(lambda leaf: self._put(leaf if self.mesh is None else leaf[index], _BY_CHAIN), tree)

    def gather(self, tree: Any, axis: int = 0) -> Any:
        """Bring arrays with the chains along `axis` to every host."""
        if self.spans_hosts:
            tree = multihost_utils.process_allgather(tree, tiled=True)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[(slice(None),) * axis + (slice(self.num_chains),)], tree)

    def from_hosts(self, *numbers: int) -> np.ndarray:
        """Return every host's `numbers`, one host to a row."""
        own = np.array(numbers, np.int32)
        return multihost_utils.process_allgather(own) if self.spans_hosts else own[None]

    def start(self, sampler: Sampler, positions: Any) -> Any:
        if self.mesh is None:
            return start_chains(sampler, positions)
        return _start_on_mesh(self.mesh, _specs(sampler), sampler, positions)

    def advance(self, sampler: Sampler, *arguments: Any) -> Stretch:
        """Call `cdajax.kernels.chains.advance` on every device."""
        if self.mesh is None:
            return advance_in_lanes(sampler, *arguments)
        return _advance_on_mesh(self.mesh, _specs(sampler), sampler, *arguments)

    def bytes_needed(self, sampler: Sampler, keys: Any, positions: Any, *arguments: Any) -> int:
        """Return the compiler's count of the memory that `advance` takes on a device, without making any state."""
        sharding = None if self.mesh is None else NamedSharding(self.mesh, _BY_CHAIN)
        shapes = jax.eval_shape(partial(self.start, sampler), positions)
        states = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), shapes)
        lower = advance.lower if self.mesh is None else partial(_advance_on_mesh.lower, self.mesh, _specs(sampler))
        memory: Any = lower(sampler, keys, states, *arguments).compile().memory_analysis()
        return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes


def device_memory() -> float:
    """Return the bytes that JAX may use on a device. A CPU states no limit."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)


def _device_bytes() -> float:
    return _DATA_SHARE * device_memory()


def _host_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        platforms = jax.config.values["jax_platforms"]
        raise InputError(
            f"This model's warm-up runs on the host, but JAX_PLATFORMS={platforms} leaves JAX no CPU. "
            f"Set JAX_PLATFORMS={platforms},cpu."
        ) from None


def _data_bytes(model: Model, dtype: str) -> int:
    entries = sum(array.size for array in row_arrays(model.rows))
    return entries * np.dtype(dtype).itemsize + _TICKET_BYTES * len(model.rows.y)


def choose_layout(model: Model, settings: Settings) -> Layout:
    """Split the rows over as few devices as will hold them, and the chains over the rest."""
    chains, devices, row_shards = settings.chains, settings.devices, settings.row_shards
    count = jax.device_count() if devices is None else check_count("devices", devices, least=1, most=jax.device_count())
    if jax.process_count() > 1 and count not in (1, jax.device_count()):
        raise InputError("On several hosts, leave `devices` out to use them all, or give 1 for a run on each process.")
    can_split = settings.sampler in (("auto", "cda") if model.groups else ("auto", "cda", "nuts"))
    divisors = [shards for shards in range(1, count + 1) if count % shards == 0]
    if row_shards is None:
        needed = _data_bytes(model, settings.dtype) / _device_bytes() if can_split else 0
        row_shards = next((shards for shards in divisors if shards >= needed), count)
    elif row_shards not in divisors:
        raise InputError(f"`row_shards` is {row_shards}, but it must divide the {count} devices: one of {divisors}.")
    elif row_shards > 1 and not can_split:
        raise InputError("Rows can be split only under 'auto' or 'cda', or under 'nuts' in a model without groups.")

    on_host = row_shards > 1 or jax.default_backend() == "tpu" or _data_bytes(model, "float64") > _device_bytes()
    setup_device = _host_device() if on_host else None
    if jax.process_count() == 1:
        count = min(count, chains * row_shards)
    mesh = Mesh(np.reshape(jax.devices()[:count], (-1, row_shards)), (_CHAIN_AXIS, ROW_AXIS)) if count > 1 else None
    return Layout(mesh, chains, setup_device)
