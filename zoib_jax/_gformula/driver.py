"""Map a kernel over draws: in chunks, on threads, or sharded over all devices."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from zoib_jax._base.arrays import entry, with_entry
from zoib_jax._base.compile import usual_rules
from zoib_jax._base.cores import cores
from zoib_jax._base.placement import devices, on_cpu
from zoib_jax._base.programs.options import FAST_COMPILE
from zoib_jax._base.programs.program import Program
from zoib_jax._base.progress import Progress
from zoib_jax._base.threads import in_threads

Kernel = Callable[..., Any]
"""(model, shared arrays, one draw, *arguments) -> arrays. It and the model must be hashable.

Long work comes as a list of `shared` arrays, one for each piece, and their results are added. A
kernel whose result is no sum has a `count` that is, and a `finish` that takes it in place of a
draw.
"""

_CPU_BUDGET = 2**27  # bytes a call
# Draws a chunk, and the bytes that they may take. Fewer keep heavy work in a core's cache.
_CPU_CHUNKS = ((64, 12 * 2**20), (16, 20 * 2**20), (8, 20 * 2**20), (4, _CPU_BUDGET))
_CPU_CALL = 64  # draws; a call costs as much as a few of them
_CPU_LOOKUPS = 10_000_000  # a call: about half a second, after which Ctrl-C is heard
_FEW_TO_SOLVE = 16  # draws, for which optimised code takes longer to compile than it saves


class Budget(NamedTuple):
    """What a kernel needs for one draw in one call."""

    bytes: int
    lookups: float = 0  # its time, in look-ups of a tabulated inverse CDF


def _mesh() -> Mesh:
    return Mesh(np.array(devices()), ("draws",))


def over_chunk(static: tuple[Kernel, Any], shared: Any, draws: Any, arguments: Any) -> Any:
    kernel, model = static
    with jax.default_matmul_precision("highest"):  # a GPU would round a user's products to 10 bits
        return jax.vmap(lambda draw: kernel(model, shared, draw, *arguments))(draws)


def over_chunks(
    static: tuple[Kernel, Any], shared: Any, draws: Any, arguments: Any, used: jax.Array
) -> Any:
    """Results[chunk, draw] for the first `used` of draws[chunk, draw]."""

    @jax.jit  # traced once, for both the shapes and the loop
    def of_chunk(index: jax.Array) -> Any:
        return over_chunk(static, shared, jax.tree.map(lambda x: entry(x, index), draws), arguments)

    def store(index: jax.Array, results: Any) -> Any:
        return jax.tree.map(lambda old, new: with_entry(old, index, new), results, of_chunk(index))

    count = len(jax.tree.leaves(draws)[0])
    if count == 1:  # the loop would take a fifth of the time to compile
        only = over_chunk(static, shared, jax.tree.map(lambda x: x[0], draws), arguments)
        return jax.tree.map(lambda x: x[None], only)
    shapes = jax.eval_shape(of_chunk, used)
    zeros = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(jnp.zeros_like(used), used, store, zeros)


def _over_devices(static: tuple[Kernel, Any], shared: Any, draws: Any, arguments: Any) -> Any:
    def on_device(*local: Any) -> Any:
        # Every process gets all results, so each can go on as if it were alone.
        return jax.lax.all_gather(over_chunk(static, *local), "draws", tiled=True)

    whole, split = PartitionSpec(), PartitionSpec("draws")
    return jax.shard_map(
        on_device, mesh=_mesh(), in_specs=(whole, split, whole), out_specs=whole, check_vma=False
    )(shared, draws, arguments)


class Programs:
    """The compiled kernels. They keep their models alive, so a user's functions get their own."""

    def __init__(self) -> None:
        self.on_one_device = Program(over_chunks)
        self.on_one_device_briefly = Program(over_chunks, FAST_COMPILE)
        self.on_all_devices = Program(_over_devices)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


SHARED_PROGRAMS = Programs()


def chunk_size(bytes_a_draw: int, count: int, device: Any) -> int:
    """How many draws one device takes at a time."""
    if device.platform == "cpu":
        fitting = (size for size, most in _CPU_CHUNKS if size * bytes_a_draw <= most and count > 1)
        return next(fitting, 1)
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    # Powers of two, so that few shapes are ever compiled.
    largest = 2 ** int(np.log2(max(memory // 4 // bytes_a_draw, 1)))
    return min(largest, 2 ** int(np.ceil(np.log2(count))))


def _place(tree: Any, split: bool = False) -> Any:
    """Copy arrays to the devices. An array that occurs twice is copied once."""

    def put(array: np.ndarray) -> jax.Array:
        sharding = NamedSharding(_mesh(), PartitionSpec("draws") if split else PartitionSpec())
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    leaves = {id(leaf): np.asarray(leaf) for leaf in jax.tree.leaves(tree)}
    placed = jax.device_put(leaves) if len(devices()) == 1 else jax.tree.map(put, leaves)
    return jax.tree.map(lambda leaf: placed[id(leaf)], tree)


def take(draws: Any, which: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[which], draws)


def is_finite(results: Any) -> np.ndarray:
    """For each draw, whether all of its results are."""
    leaves = jax.tree.leaves(results)
    return np.all([np.isfinite(x).reshape(len(x), -1).all(axis=1) for x in leaves], axis=0)


def map_draws(
    kernel: Kernel,
    model: Any,
    pieces: Sequence[Any],
    draws: Any,
    arguments: tuple[Any, ...],
    budget: Budget,
    progress: Progress,
    programs: Programs = SHARED_PROGRAMS,
) -> Any:
    """The kernel's results for every draw, stacked, as NumPy arrays.

    Draws first run with inverse-CDF tables alone. The few that need a value outside them come back
    as NaN and run again with the solver, whose long compilation most analyses never pay for.
    """
    with jax.enable_x64(True), usual_rules():
        count = len(jax.tree.leaves(draws)[0])
        # A call copies what is not in place, and for just two calls that is quicker.
        if count * len(pieces) > 2 * _CPU_CALL or len(devices()) > 1 or not on_cpu():
            pieces, arguments = _place((pieces, arguments))
        # Both passes take chunks of one size, or the solver would compile anew for each number of
        # draws that need it.
        size = chunk_size(budget.bytes, -(-count // len(devices())), devices(local=True)[0])

        def run(model: Any, draws: Any) -> Any:
            return _run(kernel, model, pieces, draws, arguments, size, budget, progress, programs)

        results = run(model, draws)
        again = np.flatnonzero(~is_finite(results))
        if len(again):
            progress.advance(len(again), extra=True)
            mended = run(model._replace(complete=True), take(draws, again))
            for old, new in zip(jax.tree.leaves(results), jax.tree.leaves(mended), strict=True):
                old[again] = new
    return results


def _run(
    kernel: Any,
    model: Any,
    pieces: Sequence[Any],
    draws: Any,
    arguments: Any,
    size: int,
    budget: Budget,
    progress: Progress,
    programs: Programs,
) -> Any:
    count, shards = len(jax.tree.leaves(draws)[0]), len(devices())
    affordable = int(_CPU_LOOKUPS // max(budget.lookups, 1))
    if on_cpu() and affordable < size:
        size = 1
    size *= shards
    threaded = shards == 1 and on_cpu()
    room = 1  # chunks a call
    if threaded:
        room = max(min(_CPU_CALL, _CPU_BUDGET // budget.bytes, affordable) // size, 1)
    step = size * min(room, -(-count // (size * cores())))
    staged = len(pieces) > 1 and hasattr(kernel, "finish")
    brief = on_cpu() and model.complete and count * len(pieces) <= _FEW_TO_SOLVE

    def call(function: Kernel, shared: Any, batch: Any) -> Any:
        length = len(jax.tree.leaves(batch)[0])
        # The last draw is repeated to keep the compiled shape.
        slots = np.minimum(np.arange(room * size), length - 1)
        if shards > 1:
            split = _place(take(batch, slots), split=True)
            results = programs.on_all_devices((function, model), shared, split, arguments)
            return jax.tree.map(lambda x: np.asarray(x.addressable_data(0))[:length], results)
        chunks = take(batch, slots.reshape(room, size))
        used = np.int32(-(-length // size))
        program = programs.on_one_device_briefly if brief else programs.on_one_device
        results = program((function, model), shared, chunks, arguments, used)
        return jax.tree.map(
            lambda x: np.asarray(x).reshape(len(slots), *x.shape[2:])[:length], results
        )

    def run_from(start: int) -> Any:
        batch = take(draws, slice(start, start + step))
        total = None
        for shared in pieces:
            results = call(kernel.count if staged else kernel, shared, batch)
            total = results if total is None else jax.tree.map(np.add, total, results)
            progress.advance(min(step, count - start) / len(pieces))
        return call(kernel.finish, pieces[0], total) if staged else total

    parts = in_threads(run_from, range(0, count, step), None if threaded else 1)
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)
