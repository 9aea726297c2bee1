"""Pick the rows of a data set that are both valuable and far apart.

The names below are the whole public interface. Each loads on first use, so importing this is instant.
"""

import importlib
from typing import Any

from gist_select._version import __version__ as __version__

_EXPORTS = {
    "_duplicates_result": ["Deduplication", "RowPair", "SetLeaks", "ThresholdCount"],
    "_errors": ["BudgetError", "FormatError", "InputError"],
    "_result": [
        "AsymmetricDetails",
        "AutoDetails",
        "BudgetCurve",
        "Confusion",
        "CurvePoint",
        "DiverseSets",
        "FrontierPoint",
        "GistDetails",
        "LabelCheck",
        "PartitionDetails",
        "Ranking",
        "SearchDetails",
        "Selection",
    ],
    "api._asymmetric": ["asymmetric_max_min"],
    "api._budget_curve": ["budget_curve"],
    "api._check_labels": ["check_labels"],
    "api._deduplicate": ["deduplicate"],
    "api._densest": ["densest_subgraph", "submodular_densest_subgraph"],
    "api._diverse_sets": ["diverse_sets"],
    "api._dynamic": ["DynamicMaxSum"],
    "api._gist": ["gist"],
    "api._graphs": ["knn_graph"],
    "api._max_min": ["max_min"],
    "api._max_sum": ["max_sum"],
    "api._own": ["Problem"],
    "api._ranking": ["dcg_rank"],
    "api._scores": ["bald", "entropy", "least_confidence", "margin"],
    "api._select": ["select", "select_nested"],
    "constraints._families": ["Bases", "Matchings", "SpanningTrees"],
    "constraints._matroids": ["GraphicMatroid", "Matroid", "PartitionMatroid", "TransversalMatroid", "UniformMatroid"],
    "data._data": ["read_embeddings"],
    "data._encoding": ["encode_table"],
    "embedding._embed": ["Embedded", "embed"],
    "engines._ray": ["RayEngine"],
    "evidence._dynamics": ["Dynamics"],
    "instances._edge_lists": ["read_edge_list"],
    "instances._letor": ["read_letor"],
    "instances._mdplib": ["read_mdplib"],
    "instances._trec": ["read_trec_judgments", "write_trec_run"],
    "instances._tsplib": ["read_tsplib"],
    "jobs.runs._store": ["load_run"],
    "neighbors._graph": ["NeighborGraph"],
    "solvers.asymmetric._digraph": ["Digraph"],
    "training._attach": ["attach"],
    "training._numbered": ["numbered"],
    "training._redraw": ["RedrawSampler"],
    "training._samplers": ["SelectionSampler"],
    "training._subsets": ["chosen_files", "subset"],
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
