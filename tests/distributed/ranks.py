"""Starting processes that meet through a file, and talk by gloo on the loopback address."""

import datetime
import os
import subprocess
import sys

import torch.distributed as dist

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"


def environment():
    return os.environ | {"GLOO_SOCKET_IFNAME": LOOPBACK, "OMP_NUM_THREADS": "1"}


def run_ranks(count, arguments, folder, root, seconds=1800):
    """The exit code and the output of each of `count` Python processes."""
    logs = [folder / f"rank{rank}.log" for rank in range(count)]
    ranks = []
    try:
        for rank, log in enumerate(logs):
            place = {"RANK": str(rank), "WORLD_SIZE": str(count), "STORE": str(folder / "store")}
            with log.open("w") as output:
                options = {"cwd": root, "stdout": output, "stderr": output}
                command = [sys.executable, *arguments]
                ranks.append(subprocess.Popen(command, env=environment() | place, **options))
        return [
            (rank.wait(seconds), log.read_text()) for rank, log in zip(ranks, logs, strict=True)
        ]
    finally:
        for rank in ranks:
            rank.kill()


def join(seconds=600):
    rank, count = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    store = dist.FileStore(os.environ["STORE"], count)
    timeout = datetime.timedelta(seconds=seconds)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=count, timeout=timeout)
