import gzip

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import gist_select as gs

EXAMPLES = settings(
    max_examples=20, deadline=None, derandomize=True, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


def read(reader, text, tmp_path, **options):
    (tmp_path / "sample").write_bytes(gzip.compress(text.encode()) if len(text) % 2 else text.encode())
    return reader(tmp_path / "sample", **options)


def arcs(graph):
    return [
        (graph.nodes[u], graph.nodes[v], w) for u, v, w in zip(graph.tails, graph.heads, graph.weights, strict=True)
    ]


@EXAMPLES
@given(
    size=st.integers(2, 6),
    side=st.sampled_from(["UPPER", "LOWER"]),
    diagonal=st.booleans(),
    by=st.sampled_from(["ROW", "COL"]),
)
def test_matrices_read_back_from_tsplib_and_mdplib(tmp_path, size, side, diagonal, by):
    matrix = np.triu(np.arange(size * size).reshape(size, size), 1)
    matrix += matrix.T
    cells = [(a, b) if by == "ROW" else (b, a) for a in range(size) for b in range(size)]
    numbers = [matrix[i, j] for i, j in cells if (i < j if side == "UPPER" else i > j) or (diagonal and i == j)]
    head = f"NAME: t\nDIMENSION : {size}\nEDGE_WEIGHT_TYPE: EXPLICIT\n"
    head += f"EDGE_WEIGHT_FORMAT: {side}{'_DIAG' * diagonal}_{by}\n"
    assert np.array_equal(
        read(gs.read_tsplib, f"{head}EDGE_WEIGHT_SECTION\n{' '.join(map(str, numbers))}\nEOF\n", tmp_path), matrix
    )
    pairs = "".join(f"{i} {j} {matrix[i, j]}\n" for i, j in cells if i < j)
    assert np.array_equal(read(gs.read_mdplib, f"{size} 2\n{pairs}", tmp_path)[0], matrix)


@pytest.mark.parametrize(
    "name, length",
    [
        ("att48.tsp", 49840),
        ("berlin52.tsp", 22205),
        ("ulysses22.tsp", 12198),
        ("gr17.tsp", 4722),
        ("bayg29.tsp", 4625),
        ("si175.tsp", 26361),
    ],
)
def test_tsplib_tours_in_file_order(public_data, name, length):
    matrix = gs.read_tsplib(public_data / "tsplib" / name)
    assert matrix[np.arange(len(matrix)), np.roll(np.arange(len(matrix)), 1)].sum() == length


@pytest.mark.parametrize("kind, distance", [("EUC_2D", 14), ("CEIL_2D", 15), ("ATT", 5), ("MAN_2D", 20), ("GEO", 1571)])
def test_tsplib_coordinates(kind, distance, tmp_path):
    text = f"DIMENSION: 2\nEDGE_WEIGHT_TYPE: {kind}\nNODE_COORD_SECTION\n2 10 10\n1 0 0\n"
    assert read(gs.read_tsplib, text, tmp_path)[0, 1] == distance


@pytest.mark.parametrize(
    "text",
    [
        "# SNAP\r\n# From\tTo\r\n1\t2\t0.5\r\n2\t3\t0\r\n",
        "% asym posweighted\n% 9 9 9\n1 2 0.5 1700000000\n2  3 0 1700000001\n",
        "Roads of the north\nSource;Target;Weight\n1;2;0,5\n\n2;3;0\n",
        "weight,to,from\n0.5,2,1\n0,3,2\n",
        ",a,b,km\n0,1,2,0.5\n1,2,3,0\n",
    ],
)
def test_edge_lists_as_saved(text, tmp_path):
    assert arcs(read(gs.read_edge_list, text, tmp_path)) == [(1, 2, 0.5), (2, 3, 0)]


@EXAMPLES
@given(
    edges=st.lists(st.tuples(st.integers(0, 99), st.integers(0, 99), st.floats(0, 1e9)), min_size=1),
    gap=st.sampled_from(" ,\t"),
)
def test_edge_lists_read_back(tmp_path, edges, gap):
    assert arcs(read(gs.read_edge_list, "".join(gap.join(map(str, edge)) + "\n" for edge in edges), tmp_path)) == edges


def test_edge_list_options_and_ids(tmp_path):
    assert arcs(read(gs.read_edge_list, "% sym unweighted\n007 b 99\n", tmp_path)) == [("007", "b", 1), ("b", "007", 1)]
    assert arcs(read(gs.read_edge_list, "1,2,-10\n", tmp_path, weight_offset=10)) == [(1, 2, 0)]


def test_trec_judgments_in_and_runs_out(tmp_path):
    topics = read(gs.read_trec_judgments, "1 0 z 0\n1 1 b 1\n1 1 a 2\n1 2 b 1\n1 2 spam -2\n2 1 c 0\n", tmp_path)
    assert topics == {"1": (["a", "b"], ["1", "2"], [[0, 1], [1]])}
    gs.write_trec_run(tmp_path / "run", {"1": ["b", "a"]}, tag="t")
    assert (tmp_path / "run").read_text() == "1 Q0 b 1 2 t\n1 Q0 a 2 1 t\n"


@EXAMPLES
@given(rows=st.lists(st.tuples(st.integers(0, 2), st.floats(-9, 9), st.floats(-9, 9)), min_size=1))
def test_letor_reads_back(tmp_path, rows):
    text = "".join(f"{grade} qid:7 1:{a} 3:{b} #docid = d{row} inc = 1\n" for row, (grade, a, b) in enumerate(rows))
    query = read(gs.read_letor, text, tmp_path)["7"]
    assert query.features.tolist() == [[a, 0, b] for _, a, b in rows] and query.relevance.tolist() == [
        row[0] for row in rows
    ]
    assert query.documents[0] == "d0"


@pytest.mark.parametrize(
    "reader, text, line",
    [
        (gs.read_tsplib, "DIMENSION: 2\nEDGE_WEIGHT_TYPE: EUC_2D\nNODE_COORD_SECTION\n1 0 0\n2 x 0\n", 5),
        (gs.read_tsplib, "DIMENSION: 3\nEDGE_WEIGHT_TYPE: EUC_2D\nNODE_COORD_SECTION\n1 0 0\n", 3),
        (gs.read_mdplib, "3 2\n0 1 1\n0 3 1\n", 3),
        (gs.read_mdplib, "3 2\n0 1 1\n1 0 1\n1 2 1\n", 3),
        (gs.read_mdplib, "3 2\n0 1 1\n", 2),
        (gs.read_edge_list, "1 2\n2 3\n4\n5 6\n", 3),
        (gs.read_edge_list, "# c\n1 2 1\n2 3 -1\n", 3),
        (gs.read_edge_list, "1 2 1\n2 3 heavy\n3 4 1\n", 2),
        (gs.read_edge_list, "1 2 heavy\n2 3 1\n3 4 1\n", 1),
        (gs.read_edge_list, "source,target,weight\nA,B,#REF!\nB,C,1\nC,A,2\n", 2),
        (gs.read_edge_list, "source,weight\nA,1.5\nB,2.5\n", 2),
        (gs.read_trec_judgments, "1 1 a 1\n1 1 b\n", 2),
        (gs.read_letor, "1 qid:1 1:0.5\n1 qid:1 2:1 1:1\n", 2),
    ],
)
def test_malformed_files_are_named_with_their_line(reader, text, line, tmp_path):
    with pytest.raises(gs.FormatError, match=f"sample, line {line}"):
        read(reader, text, tmp_path)
