"""Independent sets of a digraph from antichains, chordless cycles and shortest paths (Kumpulainen et al.)."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gist_select._typing import Array, compiled
from gist_select.solvers.asymmetric._digraph import source_batches


@compiled
def _reachability(starts: Array, heads: Array, order: Array) -> Array:
    """Bit rows of a DAG's transitive closure, given an order in which every arc points back."""
    reach = np.zeros((len(order), (len(order) + 63) // 64), np.uint64)
    for node in order:
        for head in heads[starts[node] : starts[node + 1]]:
            bit = np.uint64(1) << np.uint64(head & 63)
            if not reach[node, head >> 6] & bit:
                reach[node] |= reach[head]
                reach[node, head >> 6] |= bit
    return reach


@compiled
def _sinks_first(starts: Array, heads: Array) -> Array:
    waiting = np.bincount(heads, minlength=len(starts) - 1)
    order = list(np.flatnonzero(waiting == 0))
    for place in range(len(waiting)):
        for head in heads[starts[order[place]] : starts[order[place] + 1]]:
            waiting[head] -= 1
            if waiting[head] == 0:
                order.append(head)
    return np.array(order[::-1])


def condensation(arcs: sparse.csr_array) -> tuple[sparse.csr_array, Array, Array]:
    """The DAG of strong components, each node's component, and the lowest node of each component."""
    count, component = csgraph.connected_components(arcs, connection="strong")
    tails, heads = (component[ends] for ends in arcs.nonzero())
    across = tails != heads
    dag = sparse.csr_array((np.ones(across.sum(), bool), (tails[across], heads[across])), (count, count))
    return dag, component, np.unique(component, return_index=True)[1]


def maximum_antichain(dag: sparse.csr_array) -> Array:
    """The most nodes of which none reaches another: König's cover of a maximum matching, by Dilworth's theorem."""
    size, starts, heads = dag.shape[0], dag.indptr.astype(np.int64), dag.indices.astype(np.int64)
    bits = _reachability(starts, heads, _sinks_first(starts, heads))
    reach = np.unpackbits(bits.view(np.uint8), axis=1, count=size, bitorder="little").view(bool)
    partner = csgraph.maximum_bipartite_matching(sparse.csr_array(reach), "row")
    left, right = np.ones(size, bool), np.zeros(size, bool)
    left[partner[partner >= 0]] = False
    frontier = np.flatnonzero(left)
    while len(frontier):
        reached = reach[frontier].any(0) & ~right
        right |= reached
        frontier = partner[reached]
        left[frontier] = True
    return np.flatnonzero(left & ~right)


def _path(predecessors: Array, end: int) -> list[int]:
    path = [end]
    while predecessors[path[-1]] >= 0:
        path.append(int(predecessors[path[-1]]))
    return path[::-1]


def chordless_cycle(adjacent: Array, start: int) -> Array:
    """Take the shortest cycle through `start`, which lies on one, and cut along chords until none is left."""
    steps, predecessors = csgraph.shortest_path(
        sparse.csr_array(adjacent), unweighted=True, indices=start, return_predecessors=True
    )
    cycle = np.array(_path(predecessors, int(np.where(adjacent[:, start], steps, np.inf).argmin())))
    while True:
        chords = adjacent[np.ix_(cycle, cycle)] & ~np.roll(np.eye(len(cycle), dtype=bool), 1, axis=1)
        if not chords.any():
            return cycle
        tail, head = np.argwhere(chords)[0]
        cycle = np.roll(cycle, -head)[: (tail - head) % len(cycle) + 1]


def long_shortest_path(dag: sparse.csr_array, most: int) -> Array:
    """A shortest path of `most` nodes, or the longest that there is."""
    longest: list[int] = []
    for sources in source_batches(dag):
        steps, predecessors = csgraph.shortest_path(
            dag, "D", unweighted=True, indices=sources, return_predecessors=True
        )
        start, end = np.unravel_index(np.where(np.isfinite(steps), steps, -1).argmax(), steps.shape)
        longest = max(longest, _path(predecessors[start], int(end)), key=len)
    return np.array(longest[:most])


def independent_nodes(adjacent: Array, k: int) -> Array:
    """The union, over the weak components, of the largest of the three kinds of independent set."""
    arcs = sparse.csr_array(adjacent)
    weak = csgraph.connected_components(arcs, connection="weak")[1]
    dag, strong, leaders = condensation(arcs)
    antichain = leaders[maximum_antichain(dag)]
    sizes, widths = np.bincount(weak), np.bincount(weak[antichain])
    # A cycle or a path yields every second node at best.
    contested = np.flatnonzero((sizes + 1) // 2 > widths)
    found = [antichain[~np.isin(weak[antichain], contested)]]
    for component in contested:
        nodes, parts = np.flatnonzero(weak == component), np.flatnonzero(weak[leaders] == component)
        options = [antichain[weak[antichain] == component]]
        if len(parts) < len(nodes):
            start = int(np.bincount(strong)[strong[nodes]].argmax())
            options.append(nodes[chordless_cycle(adjacent[np.ix_(nodes, nodes)], start)[1::2]])
        if widths[component] < k:
            options.append(leaders[parts[long_shortest_path(dag[parts][:, parts], 2 * k - 1)[::2]]])
        found.append(max(options, key=len))
    return np.sort(np.concatenate(found))
