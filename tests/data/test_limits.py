"""Files past a limit are refused in a process whose memory and processor time are capped."""

import gzip
import json
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch
from PIL import Image

CAPPED = """
import json, resource, sys
import gist_select as gs
from gist_select.embedding.images._images import read_image
readers = {name: getattr(gs, name) for name in gs.__all__ if name.startswith("read_")} | {"read_image": read_image}
import pyarrow.parquet, safetensors.torch
used = int(next(line for line in open("/proc/self/status") if line.startswith("VmData")).split()[1]) * 1024
resource.setrlimit(resource.RLIMIT_DATA, (used + 600 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(sum(resource.getrusage(0)[:2])) + 20,) * 2)
for reader, path in json.loads(sys.argv[1]):
    try:
        readers[reader](path)
        print("accepted")
    except gs.FormatError as error:
        print(error)
"""


def oversized(folder):
    """(reader, file, what the refusal must say)."""

    def file(name, content):
        (folder / name).write_bytes(content)
        return folder / name

    with (folder / "huge.npy").open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f4", "fortran_order": False, "shape": (10**9, 10**4)})
    np.savez_compressed(folder / "zeros.npz", x=np.zeros((10**5, 10**3), np.uint8))
    torch.save(torch.zeros(1, 1).expand(10**6, 10**6), folder / "strided.pt")
    pq.write_table(
        pa.table({"x": pa.DictionaryArray.from_arrays(np.zeros(2000, np.int32), ["a" * 10**5])}),
        folder / "words.parquet",
        store_schema=False,
    )
    enormous = pa.table({"x": pa.ListArray.from_arrays([0, 2 * 10**7], np.zeros(2 * 10**7, np.uint8))})
    pq.write_table(enormous, folder / "row.parquet")
    with pa.ipc.new_file(
        folder / "rows.arrow", enormous.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")
    ) as writer:
        writer.write_table(pa.concat_tables([enormous] * 40))
    torch.save([torch.zeros(10**4)] * 10**5, folder / "repeated.pt")
    Image.new("1", (13_000, 13_000)).save(folder / "wide.png")
    return [
        ("read_embeddings", folder / "huge.npy", "declares shape"),
        ("read_embeddings", folder / "zeros.npz", "expands"),
        ("read_embeddings", folder / "strided.pt", "expands"),
        ("read_embeddings", folder / "row.parquet", "expands"),
        ("read_embeddings", folder / "rows.arrow", "expands"),
        ("read_embeddings", folder / "repeated.pt", "expands"),
        ("read_embeddings", folder / "words.parquet", "expands"),
        ("read_embeddings", file("header.safetensors", (2**60).to_bytes(8, "little") + b"{}"), "cannot be read"),
        ("read_embeddings", file("bomb.csv.gz", gzip.compress(b"0,0\n" * 2**20) * 2000), "expands"),
        ("read_embeddings", file("line.csv", b"1" * (2**24 + 9)), "longer than the limit"),
        ("read_embeddings", file("columns.csv", b"1," * 10**6), "columns"),
        ("read_embeddings", file("deep.jsonl", b"[" * 10**6), "nests deeper"),
        ("read_tsplib", file("a.tsp", b"DIMENSION: 999999999\nEDGE_WEIGHT_TYPE: EUC_2D\n"), "DIMENSION must be"),
        ("read_mdplib", file("a.mdp", b"20000 5\n0 1 1\n"), "ends after 1 of"),
        ("read_letor", file("a.letor", b"1 qid:1 200000:1\n" * 5000), "expands"),
        ("read_image", folder / "wide.png", "the limit is"),
    ]


def test_refusals_are_quick_and_small(tmp_path):
    cases = oversized(tmp_path)
    jobs = json.dumps([(reader, str(path)) for reader, path, _ in cases])
    done = subprocess.run([sys.executable, "-c", CAPPED, jobs], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for (_, path, message), refusal in zip(cases, done.stdout.splitlines(), strict=True):
        assert path.name in refusal and message in refusal
