"""Torchrun agents on loopback stand for machines."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.cli.folders import contents, listing, numbered

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform == "win32", reason="needs signals"),
]

# One process stalls before its second file. The limit on silence may be shortened.
WORKER = """
import os, sys, time
from pathlib import Path
from lowlight_torch.cli import main
from lowlight_torch.cli import photo_files
from lowlight_torch.cli.batch import workers
stalling, seconds, silence, *words = sys.argv[1:]
rank, write = os.environ["RANK"], photo_files.save
workers._LONGEST_SILENCE = int(silence) or workers._LONGEST_SILENCE
Path(f"pid{rank}").write_text(str(os.getpid()))
def stall(claim, *arguments):
    if rank == stalling and int(Path(claim.job.target).stem) > 1:
        time.sleep(float(seconds))
    write(claim, *arguments)
photo_files.save = stall
sys.exit(main(words))
"""


@contextmanager
def machines(stalling=-1, seconds=0, silence=0, count=2):
    Path("worker.py").write_text(WORKER)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    agents = []
    for node in range(count):
        words = (
            f"-m torch.distributed.run --nnodes {count} --node-rank {node} "
            f"--master-addr 127.0.0.1 --master-port {port} --local-addr 127.0.0.1 "
            f"worker.py {stalling} {seconds} {silence} enhance in -o out --batch-size 1"
        )
        with open(f"log{node}", "w") as log:
            agents.append(
                subprocess.Popen([sys.executable, *words.split()], stdout=log, stderr=log)
            )
    try:
        yield agents
    finally:
        for node, agent in enumerate(agents):
            if agent.poll() is None:
                send(agent, node, signal.SIGKILL)
            agent.wait()
            Path(f"pid{node}").unlink(missing_ok=True)


def send(agent, node, number):
    """To the whole machine: the agent, and the worker that it started in a session of its own."""
    agent.send_signal(number)
    with suppress(ProcessLookupError, FileNotFoundError):
        os.kill(int(Path(f"pid{node}").read_text()), number)


def wait_for_results(count):
    deadline = time.monotonic() + 120
    while len(list(Path("out").glob("0*.png"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.2)


# A stopped machine is like one without power: its connections stay open and say nothing.
@pytest.mark.parametrize(
    ("lost", "how", "silence"), [(1, "SIGKILL", 0), (0, "SIGKILL", 0), (0, "SIGSTOP", 6)]
)
def test_a_lost_machine_is_noticed_and_the_same_command_finishes(lost, how, silence):
    numbered(4)
    with machines(stalling=lost, seconds=600, silence=silence) as agents:
        wait_for_results(3)
        send(agents[lost], lost, getattr(signal, how))
        assert agents[1 - lost].wait(timeout=70) != 0
    assert "lowlight: lost another process" in Path(f"log{1 - lost}").read_text()
    kept = {name: data for name, data in contents("out").items() if name[0] != "."}
    assert len(kept) == 3
    with machines() as agents:
        assert [agent.wait(timeout=120) for agent in agents] == [0, 0]
    assert listing("out") == listing("in")
    assert kept.items() <= contents("out").items()


def test_every_other_machine_notices_a_lost_one():
    numbered(3)
    with machines(stalling=2, seconds=600, silence=8, count=3) as agents:
        wait_for_results(2)
        send(agents[2], 2, signal.SIGKILL)
        assert all(agent.wait(timeout=70) != 0 for agent in agents[:2])
    for log in ("log0", "log1"):
        assert "lowlight: lost another process" in Path(log).read_text()


def test_a_slow_machine_is_waited_for():
    numbered(4)
    with machines(stalling=1, seconds=15, silence=6) as agents:
        assert [agent.wait(timeout=120) for agent in agents] == [0, 0]
    assert "Enhanced 4 images" in Path("log0").read_text()
