import io
import sys

from gbc_cli.system import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def work():
    with progress.progress("backprojecting", 90) as advance:
        for _ in range(3):
            advance(30)


def test_a_terminal_gets_a_bar_unless_quiet(monkeypatch, caplog):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with caplog.at_level("WARNING", "gbc_cli"):
        work()
    assert not terminal.getvalue()
    with caplog.at_level("INFO", "gbc_cli"):
        work()
    assert "\rbackprojecting:" in terminal.getvalue() and not caplog.records


def test_a_log_gets_occasional_plain_lines(monkeypatch, caplog):
    with caplog.at_level("INFO", "gbc_cli"):
        work()
        assert not caplog.records
        monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
        work()
    lines = [line.split(",")[0] for line in caplog.messages]
    assert lines == ["backprojecting: 30 of 90 views", "backprojecting: 60 of 90 views"]
