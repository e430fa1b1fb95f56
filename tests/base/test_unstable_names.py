"""Names that other libraries do not promise to keep. Each is used in one small file."""

import pathlib
import pkgutil
import re
from concurrent.futures import ProcessPoolExecutor

import pytest
from numpyro.distributions import constraints

import zoib_jax as zj

SOURCE = pathlib.Path(zj.__file__).parent
# Our file, a pattern that no other file may match, and the names that it needs.
USES = [
    (
        "_base/programs/one_kernel.py",
        "xla_metadata",
        "jax.experimental.xla_metadata:set_xla_metadata",
    ),
    ("_base/programs/operations.py", "jaxprs_in_params", "jax.extend.core:jaxprs_in_params"),
    ("_base/random.py", "jax.extend.random", "jax.extend.random:define_prng_impl"),
    (
        "_beta/float64.py",
        r"\bPrimitive|mlir\.|\bbatching\.",
        "jax.extend.core:Primitive jax.interpreters.mlir:lower_fun "
        "jax.interpreters.mlir:register_lowering jax.interpreters.batching:primitive_batchers",
    ),
    ("_beta/inverse.py", r"interpreters\.xla|pytype_aval", "jax.interpreters.xla"),
    (
        "_gformula/hoisting.py",
        "eval_jaxpr|make_jaxpr",
        "jax.core:eval_jaxpr jax.extend.core:Literal jax.extend.core:Jaxpr.replace",
    ),
    ("_inference/nuts/chains.py", "hmc_util", "numpyro.infer.hmc_util:dual_averaging"),
    (
        "_base/programs/program.py",
        "serialize_executable|xla_client",
        "jax.experimental.serialize_executable:serialize "
        "jax.experimental.serialize_executable:deserialize_and_load "
        "jaxlib.xla_client:get_topology_for_devices",
    ),
    (
        "_plots/ticks.py",
        "_update_ticks",
        "matplotlib.axis:Axis._update_ticks matplotlib.axis:Axis._get_ticklabel_bboxes",
    ),
    ("_families/foreign.py", "_event_dim", "numpyro.distributions.constraints:dependent"),
    (
        "_formulas/tokens.py",
        "tokenize",
        "formulaic.parser.algos.tokenize:tokenize formulaic.parser.types:Token.Kind.PYTHON",
    ),
    (
        "_formulas/plain_terms.py",
        "scoped_terms",
        "formulaic.materializers.base:EncodedTermStructure.scoped_terms",
    ),
    ("_formulas/width.py", "stateful_eval", "formulaic.utils.stateful_transforms:stateful_eval"),
    (
        "_readers/r_parser.py",
        "_xdr",
        "rdata.parser._xdr:ParserXDR.parse_R_object rdata.parser._xdr:ParserXDR.parse_all",
    ),
    ("_base/forking.py", "_mp_context", "concurrent.futures:ProcessPoolExecutor"),
]


@pytest.mark.parametrize(("file", "pattern", "names"), USES, ids=[use[0] for use in USES])
def test_an_unstable_name_still_exists_and_has_one_home(file, pattern, names):
    for name in names.split():
        try:
            pkgutil.resolve_name(name)
        except (ImportError, AttributeError) as error:
            pytest.fail(f"{name} has moved ({error}). Mend {file}.")
    users = [p for p in SOURCE.rglob("*.py") if re.search(pattern, p.read_text("utf-8"))]
    assert users == [SOURCE / file]


def test_private_attributes_and_arguments_are_still_there():
    assert hasattr(constraints.dependent, "_event_dim"), "Mend _families/foreign.py."
    with ProcessPoolExecutor(1) as pool:
        assert hasattr(pool, "_mp_context"), "Mend _base/forking.py."
