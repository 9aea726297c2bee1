import json
from pathlib import Path

import numpy as np
import pytest

import gist_select as gs


@pytest.mark.parametrize("job", ["k=3", "job=deduplicate"])
def test_a_run_loads_with_the_ids_of_its_rows(cli, job):
    ids = [f"row-{row}" for row in range(6)]
    np.savez("pool.npz", embeddings=np.eye(5)[[0, 1, 1, 2, 3, 4]], ids=ids)
    assert cli(job, "data.embeddings=pool.npz", "out=run") is None
    assert gs.load_run("run").ids == tuple(ids[row] for row in np.load("run/indices.npy"))
    assert "ids" not in json.loads(Path("run/run.json").read_text())["result"]
    Path("run/ids.json").write_text('["row-0"]')
    with pytest.raises(gs.FormatError, match="not the one"):
        gs.load_run("run")
    Path("run/ids.json").unlink()
    assert gs.load_run("run").ids is None
