"""Runs a Ray cluster on two hosts, and checks that it gives what one process gives, also when the link is cut.

The hosts are namespaces that this script makes: each has its own network, processes, name and Ray folder. One link
joins them, with no route beyond it. Needs Linux, root, and the programs ip, unshare and nsenter.

    check_hosts.py                  every step
    check_hosts.py select cut       some of: select, blip, cut, shards
"""

import argparse
import io
import json
import os
import secrets
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from make_pool import write_pool
from PIL import Image

HEAD, WORKER, PORT = "10.77.0.1", "10.77.0.2", 6379
ON_THE_CLUSTER = ("engine=ray", f"engine.address={HEAD}:{PORT}", "engine.workers=2")
LONGEST_SILENCE = 120  # Seconds from a lost link to the message.
# Even when told their address, Ray's processes work one out, by looking for a route to a public name server. In
# single-machine mode they do not, and keep the one that they were told. Only `ray start` itself refuses that mode.
START_NODE = """
import sys
from unittest import mock
from gist_select.engines._local_ray import quiet_nodes
from ray.scripts.scripts import main
with (
    quiet_nodes(),
    mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", True),
    mock.patch("ray._private.services.node_ip_address_from_perspective", return_value=sys.argv.pop(1)),
):
    main()
"""
QUIET = ("--disable-usage-stats", "--no-monitor", "--include-log-monitor=false")
NAMESPACES = ("--net", "--pid", "--mount", "--uts")


class Host:
    """Its first process only waits. When that ends, all the others end too, and so does the link."""

    def __init__(self, name: str, address: str, folder: Path) -> None:
        self.address, self.folder = address, folder
        (folder / f"ray-{name}").mkdir()
        mounts = f"mount --bind {folder}/ray-{name} {folder}/ray && mount --bind {folder}/hosts /etc/hosts"
        setup = f"hostname {name} && {mounts} && echo ready && read"
        command = ["unshare", *NAMESPACES, "--fork", "--mount-proc", "--kill-child", "bash", "-c", setup]
        self.keeper = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        if self.keeper.stdout.readline() != "ready\n":
            raise SystemExit("Cannot make namespaces: run this as root.")
        self.pid = subprocess.check_output(["pgrep", "-P", str(self.keeper.pid)], text=True).strip()

    def command(self, *words: object) -> list[str]:
        return ["nsenter", "--target", self.pid, *NAMESPACES, f"--wd={self.folder}", *map(str, words)]

    def run(self, *words: object) -> str:
        return subprocess.check_output(self.command(*words), text=True)

    def start_node(self, *options: str) -> None:
        """With one CPU, so that each host gets one of the two workers."""
        node = [f"--node-ip-address={self.address}", "--num-cpus=1", "--num-gpus=0", "--object-store-memory=500000000"]
        with open(self.folder / f"{self.address}.log", "a") as log:
            start = [sys.executable, "-c", START_NODE, self.address, "start", *QUIET, *node, *options]
            if subprocess.run(self.command(*start), stdout=log, stderr=log).returncode:
                raise SystemExit(f"Ray does not start on {self.address}: {Path(log.name).read_text()}")

    def close(self) -> None:
        self.keeper.communicate("\n")


class Cluster:
    def __init__(self, head: Host, worker: Host) -> None:
        self.head, self.worker, self.folder = head, worker, head.folder
        ends = ["name", "wire", "netns", head.pid, "type", "veth", "peer", "name", "wire", "netns", worker.pid]
        subprocess.run(["ip", "link", "add", *ends], check=True)
        for host in (head, worker):
            host.run("ip", "address", "add", f"{host.address}/30", "dev", "wire")
            host.run("ip", "link", "set", "lo", "up")
            host.run("ip", "link", "set", "wire", "up")
            assert len(host.run("ip", "route").splitlines()) == 1, "a host has a route beyond the link"
        head.start_node("--head", f"--port={PORT}", "--include-dashboard=false", f"--temp-dir={self.folder}/ray")
        self.join()

    def join(self) -> None:
        self.worker.start_node(f"--address={HEAD}:{PORT}")

    def link(self, state: str) -> None:
        self.worker.run("ip", "link", "set", "wire", state)

    def traffic(self) -> np.ndarray:
        """The bytes that have gone to the worker's host, and those that have come back."""
        [counts] = json.loads(self.head.run("ip", "-json", "-statistics", "link", "show", "wire"))
        return np.array([counts["stats64"][way]["bytes"] for way in ("tx", "rx")])

    def start(self, out: str, *settings: str) -> subprocess.Popen[str]:
        command = self.head.command(sys.executable, "-m", "gist_select", f"out={out}", "report=false", *settings)
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)

    def finish(self, out: str, *settings: str) -> str:
        job = self.start(out, *settings)
        said = job.communicate()[0]
        require(job.returncode == 0, f"{out} failed: {said}")
        return said

    def same_picks(self, one: str, other: str) -> bool:
        return np.array_equal(*(np.load(self.folder / out / "indices.npy") for out in (one, other)))


@contextmanager
def two_hosts(folder: Path) -> Iterator[Cluster]:
    (folder / "ray").mkdir(parents=True)
    (folder / "hosts").write_text(f"127.0.0.1 localhost\n{HEAD} head\n{WORKER} worker\n")
    hosts = []
    try:
        for name, address in (("head", HEAD), ("worker", WORKER)):
            hosts.append(Host(name, address, folder))
        yield Cluster(*hosts)
    finally:
        for host in hosts:
            host.close()


def require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise SystemExit(f"FAILED: {otherwise}")


def report(step: str, result: str) -> None:
    print(f"{step}: {result}", flush=True)


SELECTION = ("data.embeddings=pool/embeddings.npy", "data.scores=pool/scores.npy", "selector=gist", "k=0.3")


def select(cluster: Cluster) -> None:
    before = cluster.traffic()
    cluster.finish("across", *SELECTION, *ON_THE_CLUSTER)
    sent, received = cluster.traffic() - before
    require(cluster.same_picks("alone", "across"), "two hosts pick other rows than one process")
    pool = np.load(cluster.folder / "pool/embeddings.npy", mmap_mode="r")
    require(sent > pool.nbytes / 20, "the second host did no work")
    traffic = f"{sent / 1e6:.1f} MB went to the second host, and {received / 1e6:.1f} MB came back"
    report("select", f"the same picks of {len(pool):,} rows ({pool.nbytes / 1e6:.0f} MB); {traffic}")


def interrupted(cluster: Cluster, out: str) -> subprocess.Popen[str]:
    """A selection whose link has just gone down, with the second host at work and a checkpoint written."""
    job, checkpoint = cluster.start(out, *SELECTION, *ON_THE_CLUSTER, "checkpoint_every=0"), cluster.folder / out
    enough = cluster.traffic()[0] + (cluster.folder / "pool/embeddings.npy").stat().st_size / 10
    while not (any(checkpoint.glob("checkpoint*.npz")) and cluster.traffic()[0] > enough):
        require(job.poll() is None, f"{out} ended before the link could be cut")
        time.sleep(0.2)
    cluster.link("down")
    return job


def blip(cluster: Cluster) -> None:
    job = interrupted(cluster, "blip")
    time.sleep(5)
    require(job.poll() is None, "the job did not need the link")
    cluster.link("up")
    said = job.communicate()[0]
    require(job.returncode == 0 and cluster.same_picks("alone", "blip"), f"five seconds without the link: {said}")
    report("blip", "the same picks after five seconds without the link")


def cut(cluster: Cluster) -> None:
    job, since = interrupted(cluster, "cut"), time.monotonic()
    try:
        said = job.communicate(timeout=LONGEST_SILENCE)[0]
    except subprocess.TimeoutExpired:
        raise SystemExit(f"FAILED: no message within {LONGEST_SILENCE} s of the cut") from None
    message = said.strip().splitlines()[-1]
    require(job.returncode == 1 and message.startswith("gist-select: error") and "Traceback" not in said, said)
    report("cut", f"after {time.monotonic() - since:.0f} s: {message}")
    cluster.link("up")
    cluster.join()
    said = cluster.finish("cut", *SELECTION, *ON_THE_CLUSTER)
    require("Resuming from" in said and cluster.same_picks("alone", "cut"), f"the checkpoint did not resume: {said}")
    report("cut", "with the second host back, the checkpoint resumed to the same picks")


def write_shards(folder: Path, count: int, each: int) -> None:
    folder.mkdir()
    rng = np.random.default_rng(0)
    for shard in range(count):
        with tarfile.open(folder / f"train-{shard:03}.tar", "w") as archive:
            for row in range(shard * each, (shard + 1) * each):
                picture = Image.fromarray(rng.integers(0, 256, (8, 8, 3), np.uint8)).resize((256, 256), Image.BICUBIC)
                picture.save(jpeg := io.BytesIO(), "JPEG", quality=90)
                for suffix, content in (("jpg", jpeg.getvalue()), ("cls", str(row % 4).encode())):
                    member = tarfile.TarInfo(f"{row:06}.{suffix}")
                    member.size = len(content)
                    archive.addfile(member, io.BytesIO(content))


def shards(cluster: Cluster) -> None:
    import torch
    import torchvision

    write_shards(cluster.folder / "shards", 8, 128)
    torch.manual_seed(0)  # The hosts cannot download weights.
    torch.save(torchvision.models.resnet18(num_classes=4).state_dict(), cluster.folder / "weights.pt")
    job = ("data.images=shards", "model.name=resnet18", "model.weights=weights.pt", "model.image_size=32", "k=0.1")
    cluster.finish("shards-alone", *job, "selector=gist", "cache=cache-alone")
    before = cluster.traffic()
    cluster.finish("shards-across", *job, "selector=gist", "cache=cache-across", *ON_THE_CLUSTER)
    sent, received = cluster.traffic() - before
    alone, across = (
        np.load(next(cluster.folder.glob(f"cache-{way}/**/embeddings.npy"))) for way in ("alone", "across")
    )
    gap = np.abs(alone.astype(float) - across).max() / np.abs(alone).max()
    require(gap < 1e-3 and cluster.same_picks("shards-alone", "shards-across"), f"other picks, or embeddings ({gap:g})")
    require(received > across.nbytes / 5, "the second host embedded nothing")
    size, model = sum(path.stat().st_size for path in cluster.folder.glob("shards/*")), cluster.folder / "weights.pt"
    sizes = f"{len(alone):,} images ({size / 1e6:.0f} MB) and a model of {model.stat().st_size / 1e6:.0f} MB"
    traffic = f"{sent / 1e6:.1f} MB went to the second host, and {received / 1e6:.1f} MB came back"
    report("shards", f"the same picks of {sizes}, with embeddings within {gap:.0e}; {traffic}")


STEPS: dict[str, Callable[[Cluster], None]] = {"select": select, "blip": blip, "cut": cut, "shards": shards}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("steps", nargs="*", default=list(STEPS))
    parser.add_argument("--rows", type=int, default=32_000, help="of the pool, which has 2,048 float16 columns")
    parser.add_argument("--keep", type=Path, help="a new folder with a short path, to keep the files and logs in")
    options = parser.parse_args()
    if unknown := set(options.steps) - set(STEPS):
        parser.error(f"there is no step {min(unknown)}")
    os.environ.update(RAY_USAGE_STATS_ENABLED="0", HF_HUB_OFFLINE="1", OMP_NUM_THREADS="1")
    os.environ.update(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")  # See START_NODE.
    os.environ.update(RAY_worker_niceness="0")  # Ray's default would starve them on a busy machine.
    os.environ.update(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=secrets.token_hex(32))  # This cluster's own.
    with tempfile.TemporaryDirectory() as scratch, two_hosts((options.keep or Path(scratch)).resolve()) as cluster:
        if options.steps != ["shards"]:
            write_pool(cluster.folder / "pool", options.rows, 2048, 1000, 0)
            cluster.finish("alone", *SELECTION)
        for name, step in STEPS.items():
            if name in options.steps:
                step(cluster)


if __name__ == "__main__":
    main()
