"""Pick the rows of a data set that are both valuable and far apart.

The names below are the whole public interface. Each loads on first use, so importing this is instant.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "_errors": ["BudgetError", "FormatError", "InputError"],
    "_result": [
        "AsymmetricDetails",
        "AutoDetails",
        "DiverseSets",
        "FrontierPoint",
        "GistDetails",
        "PartitionDetails",
        "Ranking",
        "SearchDetails",
        "Selection",
    ],
    "api._dynamic": ["DynamicMaxSum"],
    "api._gist": ["gist"],
    "api._graphs": ["knn_graph"],
    "api._max_min": ["max_min"],
    "api._max_sum": ["max_sum"],
    "api._scores": ["entropy", "least_confidence", "margin"],
    "api._select": ["select"],
    "constraints._matroids": [
        "GraphicMatroid",
        "Matroid",
        "PartitionMatroid",
        "TransversalMatroid",
        "UniformMatroid",
    ],
    "neighbors._graph": ["NeighborGraph"],
    "utilities._coverage": ["Coverage"],
    "utilities._facility_location": ["FacilityLocation"],
    "utilities._modular": ["BudgetAdditive", "Linear"],
    "utilities._pairwise": ["Pairwise"],
    "utilities._utility": ["SetFunction", "Utility"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'gist_select' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"gist_select.{_MODULE_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
