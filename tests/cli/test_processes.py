"""The command as a process: killed, interrupted, on a terminal and under torchrun."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.folders import COMMAND, enhanced, listing, numbered
from tests.io.samples import largest_difference, load

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and terminals")

# Runs the command, and sends it a signal in the middle of writing its fourth file.
SIGNALLED = """
import itertools, os, sys
from lowlight_torch.cli import main
writes = itertools.count(1)
link = os.link
def signalling(*names):
    if next(writes) == 4:
        os.kill(os.getpid(), int(sys.argv[1]))
    link(*names)
os.link = signalling
sys.exit(main(sys.argv[2:]))
"""


@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_after_a_signal_results_are_whole_and_the_same_command_finishes(lowlight, name):
    numbered(60)
    words, number = "enhance in -o out --batch-size 1", getattr(signal, name)
    run = subprocess.run(
        [sys.executable, "-c", SIGNALLED, str(int(number)), *words.split()],
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell's & ignores it
    )
    results = [file for file in listing("out") if not file.startswith(".")]
    assert 0 < len(results) < 60
    if name == "SIGINT":
        assert (run.returncode, run.stderr, listing("out")) == (130, "", results)
        assert f"Enhanced {len(results)} " in run.stdout
        assert f"{60 - len(results)} not reached" in run.stdout
    else:
        assert run.returncode == -number
        assert listing("out") != results  # the file being written, under its hidden name
    for file in results:
        assert largest_difference(load(f"out/{file}"), enhanced(load(f"in/{file}"))) <= 1
    assert f"Enhanced {60 - len(results)} " in lowlight("enhance in -o out").out
    assert listing("out") == listing("in")


def test_a_terminal_gets_a_progress_bar(lowlight, monkeypatch):
    numbered(3)
    assert lowlight("enhance in -o plain").errors == []
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "0/3" in "".join(lowlight("enhance in -o out").errors)


def torchrun(*target):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    command = [sys.executable, *launcher.split(), *target]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


# Records who writes what. The process without the damaged file waits until the other has done
# its share, so it would be killed if that one then exited.
RECORDED = """
import os, sys, time
from pathlib import Path
from lowlight_torch.cli import main
from lowlight_torch.cli import photo_files
rank, write = os.environ["RANK"], photo_files.save
def record(claim, *arguments):
    while rank == "1" and not Path("out/008.png").exists():
        time.sleep(0.05)
    time.sleep(0.2 * int(rank))
    write(claim, *arguments)
    with open(f"log{rank}", "a") as log:
        print(Path(claim.job.target).name, file=log)
photo_files.save = record
sys.exit(main(sys.argv[1:]))
"""


def test_under_torchrun_each_file_is_done_exactly_once():
    numbered(10)[0].write_text("damaged")
    Path("recorded.py").write_text(RECORDED)
    run = torchrun("recorded.py", "enhance", "in", "-o", "out", "--overwrite")
    first, second = (Path(f"log{rank}").read_text().split() for rank in range(2))
    assert (len(first), len(second)) == (4, 5)
    assert sorted(first + second) == listing("out") == listing("in")[1:]
    assert run.returncode == 1
    assert run.stderr.count("in/000.png") == 1
    (summary,) = run.stdout.splitlines()
    assert "Enhanced 9 " in summary
    assert "1 failed" in summary


def test_under_torchrun_evaluate_gives_one_whole_table(lowlight):
    numbered(5)
    words = "evaluate in --method oagc --batch-size 1 --json -"
    run = torchrun(*COMMAND[1:], *words.split())
    assert run.returncode == 0, run.stderr
    together, alone = json.loads(run.stdout), json.loads(lowlight(words).out)
    assert list(together["images"]) == listing("in")
    assert together["means"]["oagc"] == pytest.approx(alone["means"]["oagc"], rel=1e-3)


# The store keeps what the first attempt's leader left, and then what the first command did.
TWO_COMMANDS = """
import os, sys, time
from lowlight_torch.cli import main
rank = int(os.environ["RANK"])
if rank and os.environ["TORCHELASTIC_RESTART_COUNT"] == "0":
    from lowlight_torch.cli.batch.workers import _store
    while not _store().add("tickets", 0):
        time.sleep(0.05)
    os._exit(1)
os.environ["TORCHELASTIC_RESTART_COUNT"] = str(rank)  # as on two machines
main("enhance in/000.png in/001.png -o first".split())
time.sleep(0.3 * (1 - rank))
sys.exit(main("enhance in -o second".split()))
"""


def test_under_torchrun_commands_meet_after_a_restart_and_after_one_another():
    numbered(5)
    Path("job.py").write_text(TWO_COMMANDS)
    run = torchrun("--max-restarts", "1", "job.py")
    assert run.returncode == 0, run.stderr
    assert [line[:10] for line in run.stdout.splitlines()] == ["Enhanced 2", "Enhanced 5"]
    assert listing("second") == listing("in")


def test_a_stray_rank_variable_skips_nothing(lowlight, monkeypatch):
    numbered(4)
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert lowlight("enhance in -o out").status == 0
    assert len(os.listdir("out")) == 4
