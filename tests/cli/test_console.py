"""Whatever a name holds, it reaches the terminal as text."""

import io
import re
import sys

from streamhhj.cli import console
from streamhhj.progress import log


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_control_characters_in_messages_are_escaped(capsys):
    with console.showing_progress(quiet=False):
        log.info("débit\x1b[2J\r\x9b\u202e\nnext")
        log.warning("bell\a")
    assert capsys.readouterr() == ("débit\\x1b[2J\\r\\x9b\\u202e\nnext\n", "warning: bell\\x07\n")


def test_a_table_is_aligned_and_its_cells_are_text():
    rows = [["name", "flux"], ["入口", "1"], ["[b]:x:", "-2.5"], ["a\nb", ""], ["w" * 200, "3"]]
    lines = console.table(rows[:-1]).splitlines()
    assert lines == ["name    flux", "入口       1", "[b]:x:  -2.5", "a\\nb"]
    assert console.table(rows).splitlines()[-1] == "w" * 200 + "     3"


def run_bar(first, total):
    with console.showing_progress(quiet=False):
        bar = console.ProgressBar(first, total)
        for done in range(first + 1, total + 1):
            bar.update(done, f"t = {done}")


def test_progress_in_a_log_is_a_plain_line_for_each_five_percent(capsys):
    run_bar(500, 1000)
    out = capsys.readouterr().out
    assert re.findall(r"step (\d+)/1000", out) == ["501", *map(str, range(550, 1001, 50))]
    assert out.endswith("100 %  step 1000/1000, t = 1000\n") and "\x1b" not in out


def test_progress_on_a_terminal_stays_on_one_line(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("OMPI_COMM_WORLD_SIZE", raising=False)
    monkeypatch.setenv("COLUMNS", "30")
    monkeypatch.setattr(sys, "stdout", Terminal())
    run_bar(0, 100)
    out = sys.stdout.getvalue()
    assert out.count("\r") > 20 and out.count("\n") == 1 and out.endswith("\n")
    drawn = re.sub(r"\x1b\[[\d;]*[mK]", "", out).splitlines()
    assert max(map(len, drawn)) <= 30 and "step 100/100" in drawn[-1]


def test_the_terminal_that_open_mpi_makes_up_gets_plain_lines(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    monkeypatch.setattr(sys, "stdout", Terminal())
    run_bar(0, 100)
    out = sys.stdout.getvalue()
    assert "step 100/100" in out and "\r" not in out and "\x1b" not in out
