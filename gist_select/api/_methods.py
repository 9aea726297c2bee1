"""The built-in methods of `select`: how each calls its algorithm, and the one table of their traits."""

from dataclasses import replace
from typing import Any

import numpy as np

from gist_select import _checks
from gist_select._checks import NO_ROWS
from gist_select._errors import InputError
from gist_select._progress import log
from gist_select._result import Guarantee
from gist_select._typing import Array
from gist_select.api._inputs import bound_utility, digest, embedding_space
from gist_select.api._max_min import farthest_first_guarantee
from gist_select.api._max_sum import greedy_guarantee, greedy_picks
from gist_select.api._own import own_method
from gist_select.evidence._evidence import LabelEvidence
from gist_select.evidence._survey import ccs_evidence, label_evidence
from gist_select.neighbors._builder import LocalProposer, build_graph
from gist_select.selectors._auto import STREAM, auto
from gist_select.selectors._baselines import coverage_centric, herding
from gist_select.selectors._farthest_first import farthest_first
from gist_select.selectors._gist import gist
from gist_select.selectors._lazy_greedy import lazy_greedy
from gist_select.selectors._method import Input, Method, Picks, Request
from gist_select.selectors._sparse_facilities import sparse_facilities
from gist_select.selectors._tilted import tilted
from gist_select.solvers.max_sum._problem import MaxSum
from gist_select.spaces._embedding import EmbeddingSpace
from gist_select.spaces._graph import GraphSpace
from gist_select.utilities._facility_location import FacilityLocation
from gist_select.utilities._modular import Linear
from gist_select.utilities._pairwise import Pairwise
from gist_select.utilities._utility import Utility

PAPER_DEGREE = 10
DENSE_FACILITY_WORK = 1e14  # rows^2 x (dimensions + 128), beyond which exact facility location takes many hours.
SCORE_FLOOR = 0.1  # So that easy rows still want a stand-in under facility location.
HARDEST_CUT = 0.37  # So that CCS drops the hardest 30% at a budget of a tenth, as its authors do on CIFAR-10.
HOURS_OF_WORK = 2e14  # rows x picks x dimensions that take two cores about an hour.
FOR_ACCURACY = Guarantee(None, "the rule is tuned for accuracy, not for the objective")


def _auto(request: Request) -> Picks:
    rows, minimum, details = auto(
        request.space,
        request.scores,
        request.side_info,
        request.budget,
        request.diversity,
        request.seed,
        request.monitor,
    )
    return Picks(rows, FOR_ACCURACY, minimum, details)


def _auto_probe(request: Request) -> LabelEvidence | None:
    return request.side_info.evidence or label_evidence(request.space, request.side_info.labels, request.monitor)


def _tilted(request: Request) -> Picks:
    rng = np.random.default_rng(request.seed)
    rows, minimum, details = tilted(
        request.space, request.scores, request.budget, request.diversity, rng, request.monitor, request.pool_share
    )
    return Picks(rows, FOR_ACCURACY, minimum, details)


def _herding(request: Request) -> Picks:
    space = embedding_space(request.space, "herding")
    return Picks(herding(space, request.side_info.classes, request.budget, request.monitor), FOR_ACCURACY)


def _ccs(request: Request) -> Picks:
    rng, share = np.random.default_rng([request.seed, STREAM]), request.budget.k / request.space.size
    difficulty = _probed_difficulty(request, rng) if request.scores is None else request.scores
    cut = 2 * request.diversity * HARDEST_CUT * (1 - share) ** 2
    return Picks(coverage_centric(difficulty, cut, request.budget, rng), FOR_ACCURACY)


def _ccs_probe(request: Request) -> LabelEvidence | None:
    if request.scores is not None:
        return None
    return ccs_evidence(request.space, request.side_info.classes, np.random.default_rng(request.seed), request.monitor)


def _probed_difficulty(request: Request, rng: np.random.Generator) -> Array:
    evidence = request.side_info.evidence or ccs_evidence(
        request.space, request.side_info.classes, rng, request.monitor
    )
    if evidence is None:
        raise InputError("method='ccs' needs scores, or embeddings with labels that a probe can tell apart")
    difficulty = np.full(request.space.size, 1 - np.median(evidence.fit))
    difficulty[evidence.rows] = 1 - evidence.fit
    return difficulty


def _gist_with(utility: Utility, request: Request) -> Picks:
    space, budget = request.space, request.budget
    result = gist(
        space, bound_utility(utility, space, budget), budget, request.lam, request.eps, True, "auto", request.monitor
    )
    return Picks(result.indices, Guarantee(result.guarantee, result.guarantee_reason), result.diversity, result.details)


def _gist(request: Request) -> Picks:
    return _gist_with(Linear(request.worth), request)


def _max_sum(request: Request) -> Picks:
    if request.space.size * request.budget.k * getattr(request.space, "dimensions", 0) > HOURS_OF_WORK:
        log.warning("Exact max_sum on this pool takes hours on a CPU; partition='random' takes minutes")
    problem = MaxSum(request.space, Linear(request.worth), request.lam / max(1, request.pairs), request.budget)
    return Picks(greedy_picks(problem, NO_ROWS, request.monitor), greedy_guarantee(problem))


def _max_min(request: Request) -> Picks:
    rows, minimum = farthest_first(request.space, request.budget, request.monitor)
    return Picks(rows, farthest_first_guarantee(request.space, request.budget), minimum)


def _mmr(request: Request) -> Picks:
    bonus = request.worth * request.budget.k
    rows, minimum = farthest_first(request.space, request.budget, request.monitor, bonus=bonus, weight=request.lam)
    return Picks(rows, Guarantee(None, "maximal marginal relevance is a heuristic"), minimum)


def _greedy_with(utility: Utility, name: str, request: Request) -> Picks:
    space, budget = request.space, request.budget
    utility = bound_utility(utility, space, budget)
    guarantee = Guarantee(0.5 if budget.has_quota else 1 - 1 / np.e, f"greedy, for the {name} utility alone")
    if not utility.monotone:
        guarantee = Guarantee(None, f"the {name} utility is not monotone on these rows")
    return Picks(lazy_greedy(space, utility, budget, request.monitor).picks, guarantee)


def _facility_weights(request: Request) -> Array:
    return np.ones(request.space.size) if request.scores is None else request.scores + SCORE_FLOOR


def _facility_location(request: Request) -> Picks:
    space = request.space
    work = space.size**2 * (space.dimensions + 128) if isinstance(space, EmbeddingSpace) else 0
    if work > DENSE_FACILITY_WORK:
        log.warning("Exact facility location on this pool takes many hours: using the sparse approximation")
        return _sparse_facility_location(request)
    if work > DENSE_FACILITY_WORK / 20:
        log.warning("Exact facility location on this pool is slow; 'sparse_facility_location' approximates it quickly")
    return _greedy_with(FacilityLocation(_facility_weights(request)), "facility location", request)


def _sparse_facility_location(request: Request) -> Picks:
    if not isinstance(request.space, EmbeddingSpace):  # A graph is sparse, and a matrix is computed, already.
        return _facility_location(request)
    rng = np.random.default_rng(request.seed)
    utility = sparse_facilities(request.space, _facility_weights(request), request.budget, rng)
    # Saved gains hold only for their own neighbours, which the memory budget and the device can change.
    stage = request.monitor.within(digest(utility.gains(np.arange(request.space.size))))
    rows = _greedy_with(utility, "facility location", replace(request, monitor=stage)).rows
    reason = "an approximation of facility location, in which each row counts only its near neighbours"
    return Picks(rows, Guarantee(None, reason), route="graph")


def _on_graph(request: Request) -> Request:
    """The paper's 10-neighbour graph, unless the request is on a graph already."""
    if isinstance(request.space, GraphSpace):
        return request
    space = embedding_space(request.space, "the submod utility, without graph=,")
    graph = build_graph(space, PAPER_DEGREE, "auto", LocalProposer(space), request.monitor)
    return replace(request, space=graph._space(space.device, space.memory))


def _pairwise(request: Request) -> Pairwise:
    return Pairwise(np.ones(request.space.size) if request.scores is None else request.scores)


def _submod(request: Request) -> Picks:
    return _greedy_with(_pairwise(request), "submod", _on_graph(request))._replace(route="graph")


def _gist_submod(request: Request) -> Picks:
    utility = (1 - request.diversity) / request.budget.k * _pairwise(request)
    return _gist_with(utility, _on_graph(request))._replace(minimum=None, route="graph")


def _top_k(request: Request) -> Picks:
    if request.scores is None:
        raise InputError("method='top_k' needs scores")
    rows = request.budget.first_in(np.argsort(-request.scores, kind="stable"))
    return Picks(rows, Guarantee(None, "the best scores, with no regard to distances"))


def _random(request: Request) -> Picks:
    rows = request.budget.first_in(np.random.default_rng(request.seed).permutation(request.space.size))
    return Picks(rows, Guarantee(None, "a uniformly random subset"))


_TABLE = (
    Method(
        "auto",
        _auto,
        reads=("labels", "logits", "dynamics"),
        quick=True,
        same_on_all_devices=False,
        for_training=True,
        judges_labels=True,
        probe=_auto_probe,
    ),
    Method("gist", _gist, reads=("eps",), quick=True, linear_frontier=True),
    Method("max_sum", _max_sum, distance="mean"),
    Method("max_min", _max_min),
    Method("mmr", _mmr),
    Method("facility_location", _facility_location),
    Method("sparse_facility_location", _sparse_facility_location, same_on_all_devices=False),
    Method("submod", _submod, needs_graph=True),
    Method("gist_submod", _gist_submod, reads=("eps",), needs_graph=True),
    Method("tilted", _tilted, quick=True, same_on_all_devices=False),
    Method("herding", _herding, reads=("labels",), needs_classes=True, same_on_all_devices=False, picks_by_class=True),
    Method("ccs", _ccs, reads=("labels",), needs_classes=True, quick=True, same_on_all_devices=False, probe=_ccs_probe),
    Method("top_k", _top_k, quick=True),
    Method("random", _random, quick=True),
)
METHODS = {method.name: method for method in _TABLE}


def as_method(method: Any, name: str = "method") -> Method:
    """The record of a built-in method's name, or of a selector of the caller's own."""
    if isinstance(method, Method):
        return method
    if callable(method):
        return own_method(method, taken=(*METHODS, "all"))
    return METHODS[_checks.choice(method, name, METHODS)]


def readers_of(what: Input) -> list[str]:
    """The names of the built-in methods that read this."""
    return [name for name, method in METHODS.items() if what in method.reads]
