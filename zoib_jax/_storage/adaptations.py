"""An adaptive model's choices in JSON. They are plain numbers, so no later release refits them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from zoib_jax._model.adaptation import Adaptation
from zoib_jax._model.shrunk.bases import Basis, Index, Levels, Quantity, Spline
from zoib_jax._model.shrunk.design import Part, Shrinkage, width_of
from zoib_jax._storage.texts import text_from_json, text_to_json

_PHRASES = ("always", "scales", "supported", "notable", "withheld")


def _to_json(record: Any) -> Any:
    """A basis or a spline."""
    if isinstance(record, Basis | Spline):
        return {name: _to_json(value) for name, value in vars(record).items()}
    if isinstance(record, list | tuple):
        return list(map(_to_json, record))
    return record.tolist() if isinstance(record, np.ndarray) else record


def _numbers(saved: Any) -> np.ndarray:
    values = np.array(saved, float)
    if not np.isfinite(values).all():
        raise ValueError("its shrunk terms are incomplete")
    return values


def _basis_from_json(saved: Mapping[str, Any]) -> Any:
    if "levels" in saved:
        return Levels(**saved)
    arrays = {name: _numbers(saved["spline"][name]) for name in ("knots", "weights")}
    spline = Spline(**saved["spline"] | arrays)
    if "parts" not in saved:
        return Quantity(**{**saved, "spline": spline})
    parts = list(map(_basis_from_json, saved["parts"]))
    return Index(saved["of"], parts, _numbers(saved["slopes"]), spline)


def _shrinkage_to_json(shrinkage: Shrinkage) -> dict[str, Any]:
    bases = shrinkage.bases
    return {
        "bases": _to_json(bases),
        "products": [
            [[bases.index(basis), start, stop] for basis, start, stop in product]
            for product in shrinkage.products
        ],
        "directions": shrinkage.directions.tolist(),
        "summaries": shrinkage.summaries.tolist(),
    }


def _shrinkage_from_json(saved: Mapping[str, Any]) -> Shrinkage:
    bases = list(map(_basis_from_json, saved["bases"]))
    products = [tuple(Part(bases[k], *ends) for k, *ends in x) for x in saved["products"]]
    directions, summaries = _numbers(saved["directions"]), _numbers(saved["summaries"])
    if not sum(map(width_of, products)) == len(directions) == len(summaries):
        raise ValueError("its shrunk terms disagree with their products")
    return Shrinkage(products, directions, summaries)


def adaptation_to_json(adaptation: Adaptation) -> dict[str, Any]:
    saved = adaptation._asdict()
    saved["shrinkages"] = [
        [*place, _shrinkage_to_json(shrinkage)] for place, shrinkage in saved["shrinkages"].items()
    ]
    return saved | {name: list(map(text_to_json, saved[name])) for name in _PHRASES}


def adaptation_from_json(saved: Mapping[str, Any]) -> Adaptation:
    phrases: dict[str, Any] = {name: list(map(text_from_json, saved[name])) for name in _PHRASES}
    return Adaptation(**saved)._replace(
        predictors=tuple(map(tuple, saved["predictors"])),
        shrinkages={(model, p): _shrinkage_from_json(x) for model, p, x in saved["shrinkages"]},
        **phrases,
    )
