"""Map a kernel over draws: in chunks, on threads, or sharded over all devices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from zoib_jax._base.compile import Program, devices, in_threads, on_cpu, usual_rules
from zoib_jax._base.progress import Progress

Kernel = Callable[..., Any]
"""(model, shared arrays, one draw, *arguments) -> arrays. It and the model must be hashable.

Long work comes as a list of `shared` arrays, one for each piece, and their results are added. A
kernel whose result is no sum has a `count` that is, and a `finish` that takes it in place of a
draw.
"""

_CPU_CHUNK = 16  # draws; the working set then fits a core's cache
_CPU_BUDGET = 2**27  # bytes a chunk


def _mesh() -> Mesh:
    return Mesh(np.array(devices()), ("draws",))


def over_chunk(static: tuple[Kernel, Any], shared: Any, draws: Any, arguments: Any) -> Any:
    kernel, model = static
    return jax.vmap(lambda draw: kernel(model, shared, draw, *arguments))(draws)


def _over_devices(static: tuple[Kernel, Any], shared: Any, draws: Any, arguments: Any) -> Any:
    def on_device(*local: Any) -> Any:
        # Every process gets all results, so each can go on as if it were alone.
        return jax.lax.all_gather(over_chunk(static, *local), "draws", tiled=True)

    whole, split = PartitionSpec(), PartitionSpec("draws")
    return jax.shard_map(
        on_device, mesh=_mesh(), in_specs=(whole, split, whole), out_specs=whole, check_vma=False
    )(shared, draws, arguments)


_on_one_device = Program(over_chunk)
_on_all_devices = Program(_over_devices)


def chunk_size(bytes_a_draw: int, count: int, device: Any) -> int:
    """How many draws one device takes at a time."""
    if device.platform == "cpu":
        return int(np.clip(_CPU_BUDGET // bytes_a_draw, 1, _CPU_CHUNK if count > 1 else 1))
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    # Powers of two, so that few shapes are ever compiled.
    fitting = 2 ** int(np.log2(max(memory // 4 // bytes_a_draw, 1)))
    return min(fitting, 2 ** int(np.ceil(np.log2(count))))


def _place(tree: Any, split: bool = False) -> Any:
    """Copy arrays to the devices. An array that occurs twice is copied once."""

    def put(array: np.ndarray) -> jax.Array:
        if len(devices()) == 1:
            return jax.device_put(array)
        sharding = NamedSharding(_mesh(), PartitionSpec("draws") if split else PartitionSpec())
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    leaves = {id(leaf): leaf for leaf in jax.tree.leaves(tree)}
    placed = {key: put(np.asarray(leaf)) for key, leaf in leaves.items()}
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
    bytes_a_draw: int,
    progress: Progress,
) -> Any:
    """The kernel's results for every draw, stacked, as NumPy arrays.

    Draws first run with inverse-CDF tables alone. The few that need a value outside them come back
    as NaN and run again with the solver, whose long compilation most analyses never pay for.
    """
    with jax.enable_x64(True), usual_rules():
        pieces, arguments = _place((pieces, arguments))
        results = _run(kernel, model, pieces, draws, arguments, bytes_a_draw, progress)
        again = np.flatnonzero(~is_finite(results))
        if len(again):
            progress.advance(len(again), extra=True)
            model, draws = model._replace(complete=True), take(draws, again)
            mended = _run(kernel, model, pieces, draws, arguments, bytes_a_draw, progress)
            for old, new in zip(jax.tree.leaves(results), jax.tree.leaves(mended), strict=True):
                old[again] = new
    return results


def compile_ahead(
    kernel: Kernel, model: Any, shared: Any, draws: Any, arguments: Any, bytes_a_draw: int
) -> None:
    """Compile the first pass of `map_draws` by running it, and discard the results."""
    with jax.enable_x64(True), Progress("", 0, False) as unseen:
        pieces, arguments = _place(([shared], arguments))
        _run(kernel, model, pieces, draws, arguments, bytes_a_draw, unseen)


def _run(
    kernel: Any,
    model: Any,
    pieces: Sequence[Any],
    draws: Any,
    arguments: Any,
    bytes_a_draw: int,
    progress: Progress,
) -> Any:
    count, shards = len(jax.tree.leaves(draws)[0]), len(devices())
    # The solver compiles slowly, so its few draws never get a shape of their own.
    each = max(-(-count // shards), 1 + model.complete)
    size = shards * chunk_size(bytes_a_draw, each, devices(local=True)[0])
    staged = len(pieces) > 1 and hasattr(kernel, "finish")

    def call(function: Kernel, shared: Any, chunk: Any) -> Any:
        if shards == 1:
            return jax.tree.map(
                np.asarray, _on_one_device((function, model), shared, chunk, arguments)
            )
        found = _on_all_devices((function, model), shared, _place(chunk, split=True), arguments)
        return jax.tree.map(lambda x: np.array(x.addressable_data(0)), found)

    def run_chunk(start: int) -> Any:
        # The last chunk repeats a draw to keep the compiled shape.
        whole, total = start + size <= count, None
        chunk = take(
            draws,
            slice(start, start + size)
            if whole
            else np.minimum(np.arange(start, start + size), count - 1),
        )
        for shared in pieces:
            found = call(kernel.count if staged else kernel, shared, chunk)
            total = found if total is None else jax.tree.map(np.add, total, found)
            progress.advance(min(size, count - start) / len(pieces))
        total = call(kernel.finish, pieces[0], total) if staged else total
        return total if whole else take(total, slice(count - start))

    chunks = in_threads(run_chunk, range(0, count, size), None if shards == 1 and on_cpu() else 1)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
