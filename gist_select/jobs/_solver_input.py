"""What all solver jobs share: the file that `job.input` names, and the way from a solver to a job."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import gist_select as gs
from gist_select import _checks
from gist_select._progress import Monitor
from gist_select._typing import Array
from gist_select.data._field import Field
from gist_select.data._files import file_records
from gist_select.data._join import MATCHES, line_up
from gist_select.data._location import File, existing_file
from gist_select.data._table import ReadOptions
from gist_select.data._text import numbered_fields
from gist_select.jobs._job import Config, Outcome, field_of
from gist_select.jobs._settings import Condition, Job, only_with

# Settings that apply to some formats only.
_FORMATS_OF = {
    "data.delimiter data.decimal data.header": ("edges", "matrix"),
    "data.embeddings_key": ("matrix",),
    "job.directed job.weight_column job.weight_offset": ("edges",),
}


@dataclass(frozen=True)
class Input:
    """A job's settings and its file. Without a file, `format` is "example"."""

    config: Config
    path: File
    format: str

    @staticmethod
    def of(config: Config, formats: Sequence[str]) -> "Input":
        if config["job"]["input"] is None:
            return Input(config, Path(), "example")
        path = existing_file(str(config["job"]["input"]))
        return Input(config, path, _format(config, path, formats))

    @property
    def encoding(self) -> str | None:
        return self.config["data"]["encoding"]

    @property
    def effort(self) -> dict[str, Any]:
        """The arguments that every solver takes."""
        limits = {name: self.config["job"][name] for name in ("iterations", "time_limit")}
        return {**limits, "seed": self.config["seed"], "progress": self.config["progress"]}

    @cached_property
    def _table(self) -> Field:
        data = self.config["data"]
        options = ReadOptions(
            data["embeddings_key"], None, self.encoding, data["delimiter"], data["decimal"], data["header"]
        )
        return field_of(self.config, self.path, "embeddings", options)

    def matrix(self) -> Array:
        with Monitor(self.config["progress"]).task("Reading"):
            if self.format == "tsplib":
                return gs.read_tsplib(str(self.path), encoding=self.encoding)
            return np.asarray(self._table.values)

    def edges(self, directed: bool | None) -> gs.Digraph:
        job, data = self.config["job"], self.config["data"]
        with Monitor(self.config["progress"]).task("Reading"):
            return gs.read_edge_list(
                str(self.path),
                weight_column=job["weight_column"],
                weight_offset=job["weight_offset"],
                directed=directed,
                encoding=self.encoding,
                delimiter=data["delimiter"],
                decimal=data["decimal"],
                header=data["header"],
            )

    def weights(self, matrix: Array) -> Array | None:
        """The scores, in the order of the matrix's rows."""
        data = self.config["data"]
        if data["scores"] is None:
            return None
        scores = field_of(self.config, str(data["scores"]), "scores", ReadOptions(data["scores_key"]), rows=len(matrix))
        source = "the example" if self.format == "example" else str(self.path)
        nodes = self._table if self.format == "matrix" else Field(source, matrix)
        return line_up(nodes, [scores], _checks.choice(data["match_by"], "data.match_by", MATCHES))[1]["scores"]


def _format(config: Config, path: File, formats: Sequence[str]) -> str:
    """`job.format`, or what the name and the first line suggest; else the first of `formats`."""
    if len(formats) == 1:
        return formats[0]
    if config["job"]["format"] is not None:
        return _checks.choice(config["job"]["format"], "job.format", formats)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".npy", ".npz", ".pt", ".safetensors"):
        return "matrix"
    if suffix in (".tsp", ".atsp"):
        return "tsplib"
    first = next(numbered_fields(path, config["data"]["encoding"]), (0, []))[1]
    return "letor" if "letor" in formats and len(first) > 1 and first[1].startswith("qid:") else formats[0]


def solver_job(solve: Callable[[Input], Outcome], formats: Sequence[str], keys: str, *conditions: Condition) -> Job:
    """The job that solves a file in one of `formats`, or the example. `keys` are those besides the reading options."""

    def run(config: Config, folder: Path) -> Outcome:
        given = Input.of(config, formats)
        outcome = solve(given)
        return outcome if given.format == "example" else replace(outcome, inputs={"input": file_records([given.path])})

    def only_for(keys: str, kinds: Sequence[str]) -> Condition:
        where = f"with a job.input of format {' or '.join(kinds)}"
        return Condition(keys, where, lambda config: Input.of(config, formats).format in kinds)

    reading = {names: [kind for kind in kinds if kind in formats] for names, kinds in _FORMATS_OF.items()}
    reading = {names: kinds for names, kinds in reading.items() if kinds}
    return Job(
        run,
        " ".join([keys, "data.encoding", *reading]),
        (
            only_with("job.format data.encoding", "job.input"),
            only_with("data.scores_key data.match_by", "data.scores"),
            *(only_for(names, kinds) for names, kinds in reading.items()),
            *conditions,
        ),
    )
