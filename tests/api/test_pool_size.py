import networkx as nx
import numpy as np
import reference as ref

import gist_select as gs


def test_every_selection_of_rows_knows_the_size_of_its_pool():
    points, scores = ref.clustered(12, 3)
    matrix = ref.distances(points, "euclidean")
    results = [
        gs.select(points, 3, avoid=points[:4], avoid_within=1e-6),
        gs.gist(points, None, 3),
        gs.gist(points, np.abs(scores), 3, algorithm="greedy"),
        gs.max_min(points, 3),
        gs.max_sum(points, None, 3),
        gs.DynamicMaxSum(points, None, 3).selection,
        gs.densest_subgraph(matrix / matrix.max(), 3),
        gs.asymmetric_max_min(matrix, 3),
    ]
    assert [result.pool_size for result in results] == [12] * len(results)


def test_node_ids_count_in_no_pool():
    assert gs.asymmetric_max_min(nx.DiGraph([(10, 20), (20, 30), (30, 10)]), 2).pool_size is None


def test_a_stored_run_keeps_the_size_of_its_pool(cli):
    np.save("points.npy", ref.clustered(12, 3)[0])
    assert cli("data.embeddings=points.npy", "k=3", "out=run") is None
    assert gs.load_run("run").pool_size == 12
