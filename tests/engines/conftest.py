import importlib.util
import sys

import pytest

collect_ignore = [] if importlib.util.find_spec("ray") else ["test_ray.py"]

WITNESS = """
import os, pathlib
from hydra.experimental.callback import Callback

class Witness(Callback):
    def on_job_end(self, config, job_return, **_):
        folder = pathlib.Path(job_return.hydra_cfg.hydra.runtime.output_dir)
        (folder / "gpus").write_text(os.environ.get("CUDA_VISIBLE_DEVICES", "all"))
        (folder / "process").write_text(str(os.getpid()))
"""


@pytest.fixture
def witness(workdir, monkeypatch):
    """An override that makes each job of a sweep write down its process and the GPUs that it sees."""
    (workdir / "witness.py").write_text(WITNESS)
    monkeypatch.syspath_prepend(workdir)
    cloudpickle = pytest.importorskip("ray.cloudpickle")
    cloudpickle.register_pickle_by_value(module := importlib.import_module("witness"))
    yield "+hydra.callbacks.witness._target_=witness.Witness"
    cloudpickle.unregister_pickle_by_value(module)
    del sys.modules["witness"]
