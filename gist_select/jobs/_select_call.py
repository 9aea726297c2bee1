"""Call `select` as a config says, on a pool or on some of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gist_select._result import Selection
from gist_select._typing import Array
from gist_select.api._graphs import knn_graph
from gist_select.api._methods import PAPER_DEGREE
from gist_select.api._runtime import KeptCheckpoint
from gist_select.api._scores import predictions
from gist_select.api._select import select_nested
from gist_select.engines._engine import Engine
from gist_select.evidence._dynamics import Dynamics
from gist_select.evidence._side_info import SideInfo
from gist_select.jobs._job import Config, cache_folder
from gist_select.jobs._selector import built_in
from gist_select.jobs.pool._pool import Pool, quota_of
from gist_select.jobs.runs._folder import CHECKPOINT
from gist_select.neighbors._graph import NeighborGraph
from gist_select.selectors._method import Method


@dataclass(frozen=True)
class SelectCall:
    """The arguments of `select` that hold a value for each row, and the config, which has the others."""

    config: Config
    method: Method
    embeddings: Any
    scores: Array | None
    logits: SideInfo | None
    labels: Sequence[Any] | None
    groups: Sequence[Any] | None
    costs: Array | None
    preselected: Array | None
    avoid: Any
    target: Any

    @staticmethod
    def on(pool: Pool, config: Config, method: Method, avoid: Any = None) -> "SelectCall":
        return SelectCall(
            config,
            method.on(pool.rows),
            pool.embeddings,
            pool.scores,
            predictions_of(pool) if "logits" in method.reads else None,
            pool.labels,
            pool.groups,
            pool.costs,
            pool.preselected,
            avoid,
            pool.target and pool.target.embeddings,
        )

    def among(self, rows: Array, embeddings: Any, preselected: Array, label_kind: str) -> "SelectCall":
        """The same call on some rows that need not be avoided. A quota of amounts becomes one of shares."""
        quota = self.config["quota"]
        if isinstance(quota, dict):
            quota = {name: amount / sum(quota.values()) for name, amount in quota.items()}
        data = {**self.config["data"], "label_kind": label_kind, "avoid_within": None}
        config = {**self.config, "quota": quota, "data": data}
        scores, costs = (None if each is None else each[rows] for each in (self.scores, self.costs))
        labels, groups = (None if each is None else [each[row] for row in rows] for each in (self.labels, self.groups))
        known = scores, self.logits and self.logits.of(rows), labels, groups, costs, preselected
        return SelectCall(config, self.method.on(rows), embeddings, *known, None, self.target)

    def graph(self, engine: Engine | None) -> NeighborGraph | None:
        config, degree = self.config, graph_degree(self.config)
        if degree is None:
            return None
        return knn_graph(
            self.embeddings,
            degree,
            metric=config["metric"],
            backend=config["graph"]["backend"],
            cache=cache_folder(config, "graphs"),
            device=config["device"],
            memory=config["memory"],
            engine=engine,
            progress=config["progress"],
        )

    def selections(
        self,
        budgets: Sequence[int | float],
        graph: NeighborGraph | None,
        verify: bool | None,
        engine: Engine | None = None,
        folder: Path | None = None,
        dynamics: Dynamics | None = None,
    ) -> list[Selection]:
        """Nested subsets, one for each budget. With a `folder`, progress is saved there."""
        config = self.config
        return select_nested(
            self.embeddings,
            budgets,
            scores=self.scores,
            logits=self.logits,
            method=self.method,  # type: ignore[arg-type]
            diversity=config["selector"]["diversity"],
            metric=config["metric"],
            labels=self.labels,
            label_kind=config["data"]["label_kind"],
            groups=self.groups,
            quota=quota_of(config),
            avoid=self.avoid,
            avoid_within=config["data"]["avoid_within"],
            target=self.target,
            costs=self.costs,
            dynamics=dynamics,
            preselected=self.preselected,
            seed=config["seed"],
            device=config["device"],
            eps=config["selector"]["eps"],
            graph=graph,
            partition=config["selector"]["partition"],
            verify=verify,
            memory=config["memory"],
            engine=engine,
            checkpoint=folder and KeptCheckpoint(folder / CHECKPOINT, config["overwrite"]),
            checkpoint_every=config["checkpoint_every"],
            progress=config["progress"],
        )


def graph_degree(config: Config) -> int | None:
    """The degree of the neighbour graph to select on, or None to select on the embeddings."""
    degree, method = config["graph"]["degree"], built_in(config)
    wanted = method is not None and method.needs_graph and not config["selector"]["partition"]
    return PAPER_DEGREE if degree is None and wanted else degree


def predictions_of(pool: Pool) -> SideInfo | None:
    return None if pool.logits is None else SideInfo(None, *predictions(pool.logits, "data.logits", pool.logits_kind))
