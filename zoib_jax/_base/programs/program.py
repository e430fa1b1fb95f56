"""Functions that are compiled once for each model and shape, and kept within a bound."""

import contextlib
import itertools
import os
import threading
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jaxlib.xla_client import get_topology_for_devices

from zoib_jax._base.compile import usual_rules
from zoib_jax._base.cores import cores
from zoib_jax._base.forking import refuse_fork
from zoib_jax._base.placement import devices, on_cpu
from zoib_jax._base.programs import disk, options
from zoib_jax._base.programs.one_kernel import ONE_KERNEL, as_one_kernel
from zoib_jax._base.programs.operations import operations_in

# Each holds memory maps, and Linux allows a process 65,530. A full analysis needs about 15.
MOST_IN_MEMORY = 64

# JAX's settings that a user may change between calls, and that change what is traced.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)

_programs: "weakref.WeakSet[Program]" = weakref.WeakSet()
_programs_lock = threading.Lock()
_clock = itertools.count()


@dataclass
class _Variant:
    """A program for one static argument and one shape."""

    last_used: int
    compiled: Any = None
    lock: threading.Lock = field(default_factory=threading.Lock)


class Program:
    """A compiled function whose first argument is static, safe to call from many threads.

    Threads that meet a new shape together would each compile it; here one does and the rest wait.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        cpu_options: dict[str, Any] = options.FAST_CODE,
        *,
        one_kernel: bool = False,
    ) -> None:
        self._function = function
        self._cpu_options = cpu_options
        self._one_kernel = one_kernel
        self.variants: dict[Hashable, _Variant] = {}
        with _programs_lock:
            _programs.add(self)

    @usual_rules()
    def __call__(self, static: Hashable, *arrays: Any) -> Any:
        refuse_fork()
        leaves, structure = jax.tree.flatten(arrays)
        places = frozenset(x.sharding for x in leaves if getattr(x, "committed", False))
        tuned = on_cpu() and options.are_usable()
        kind = (
            static,
            tuned,
            on_cpu(),
            structure,
            tuple((x.shape, x.dtype, getattr(x, "weak_type", False)) for x in leaves),
            tuple(getattr(jax.config, name) for name in _SETTINGS),
        )
        place = places or devices(local=True)[0]
        variant = self.variants.setdefault((kind, place), _Variant(next(_clock)))
        variant.last_used = next(_clock)
        with variant.lock:
            if variant.compiled is None:
                _forget_the_oldest()
                used = {device for x in places for device in x.device_set} or {place}
                variant.compiled = self._load_or_compile(kind, used, static, arrays, tuned)
        return variant.compiled(*arrays)[0]

    def _load_or_compile(
        self, kind: Any, used: set[Any], static: Hashable, arrays: Any, tuned: bool
    ) -> Any:
        if len(used) > 1:  # other processes may share in compiling it
            return self._compile(static, arrays, tuned)
        (device,) = used

        def key() -> Any:
            program = (self._function, self._cpu_options, self._one_kernel)
            # The fingerprint covers a processor's model and its instructions.
            machine = (get_topology_for_devices([device]).fingerprint(), device.id, cores())
            efforts = sorted(x for x in jax.config.values.items() if "optimization" in x[0])
            compiler = (device.client.platform_version, os.environ.get("XLA_FLAGS"), efforts)
            return program, kind, machine, compiler

        def load(packed: Any) -> Any:
            serialised, in_tree, out_tree = packed
            compiled = deserialize_and_load(serialised, in_tree, out_tree, device.client, [device])
            # One that JAX's own cache gave was stored without its code, and fails only when run.
            jax.block_until_ready(compiled(*arrays))
            return compiled

        return disk.kept(key, lambda: self._compile(static, arrays, tuned), serialize, load)

    def _compile(self, static: Hashable, arrays: Any, tuned: bool) -> Any:
        """What it gives returns the result and a spare, as `as_one_kernel` does."""

        # JAX's cache would keep a static argument alive for good. A closure ends with this call.
        def bound(*arrays: Any) -> Any:
            return self._function(static, *arrays)

        def traced(function: Callable[..., Any]) -> Any:
            function.__name__ = self._function.__name__  # for JAX's logs
            return jax.jit(function).trace(*arrays)

        def plain(*arrays: Any) -> Any:
            return bound(*arrays), None

        if tuned:
            steps = traced(as_one_kernel(bound) if self._one_kernel else plain)
            chosen = self._cpu_options | (ONE_KERNEL if self._one_kernel else {})
            # Tuning only serves speed. XLA renames its options between releases, and some
            # operations cannot be part of one kernel. Any other fault is raised again below.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return steps.lower().compile(options.suited_to(chosen, operations_in(steps.jaxpr)))
        return traced(plain).lower().compile()


def _forget_the_oldest() -> None:
    """Of all programs' variants. One that is running stays alive until its call ends."""
    with _programs_lock:
        held = [
            (variant.last_used, program.variants, signature)
            for program in _programs
            for signature, variant in program.variants.copy().items()
        ]
        held.sort(key=lambda entry: entry[0])
        for _, variants, signature in held[:-MOST_IN_MEMORY]:
            del variants[signature]
