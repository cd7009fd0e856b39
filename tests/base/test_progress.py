import io
import queue
import re
import threading
from types import SimpleNamespace

import pytest

from rulesel_core.base import progress
from rulesel_core.base.progress import Progress, reporting, say, steps, warn


@pytest.fixture
def clock(monkeypatch):
    """Time as the test sets it in `.now`. `.line()` waits for a line that was composed after that."""
    lines = queue.Queue()
    clock = SimpleNamespace(now=0.0)

    def line():
        with lines.mutex:
            lines.queue.clear()
        return [lines.get(timeout=60) for _ in range(2)][-1]

    clock.line = line
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0.001)
    monkeypatch.setattr(progress, "_write", lines.put)
    return clock


def test_the_clock_runs_on_without_any_advance(clock):
    with Progress("Reading", 400, "pairs") as reading:
        reading.advance(100)
        clock.now = 10
        assert clock.line() == "Reading: 25%, 00:10 so far, about 00:30 left, 100 of 400 pairs, 10.00 a second"
        clock.now = 20
        assert clock.line().startswith("Reading: 25%, 00:20 so far, about 01:00 left")


def test_expected_work_moves_the_bar_and_never_fills_it(clock):
    with Progress("Aligning", 200, "pairs") as aligning:
        aligning.expect(100, 50)
        shares = []
        for clock.now in (10, 25, 50, 80, 5000):
            shares.append(int(re.search(r"(\d+)%", clock.line())[1]))
        assert shares[:2] == [10, 25] and shares == sorted(set(shares)) and shares[-1] == 49
        aligning.advance(100)
        assert "50%" in clock.line()


def test_steps_are_shared_and_skipped_as_planned(capsys):
    with steps(6):
        with steps(1):
            Progress("a").close()
            Progress("b").close()
        with steps(3):
            Progress("c").close()
            Progress("unseen", minor=True).close()
        Progress("d").close()
        Progress("e").close()
        Progress("f").close()
    Progress("g").close()
    titles = [line.partition(":")[0] for line in capsys.readouterr().err.splitlines()]
    assert titles == ["[1/6] a", "[1/6] b", "[2/6] c", "[5/6] d", "[6/6] e", "[6/6] f", "g"]


def test_quiet_lasts_for_one_call_in_one_thread(capsys):
    with reporting(quiet=True), Progress("hidden"):
        say("hidden")
        warn("shown")
        other = threading.Thread(target=say, args=["from another thread"])
        other.start()
        other.join()
    say("afterwards")
    assert capsys.readouterr().err == "Warning: shown\nfrom another thread\nafterwards\n"


def test_a_terminal_gets_a_bar_and_no_thread_stays(monkeypatch):
    drawn, before = threading.Event(), set(threading.enumerate())

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if "50%" in text:
                drawn.set()
            return super().write(text)

    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    with Progress("Counting rules", 4) as counting:
        counting.advance(2)
        assert drawn.wait(60)
    assert re.search(r"\rCounting rules: \|\S{6} {6}\| 50%, ", terminal.getvalue())
    assert set(threading.enumerate()) <= before
