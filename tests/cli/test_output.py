import io
import sys

from plantguard.commands.output import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_count_is_a_bar_on_a_terminal_and_is_wiped_without_escape_codes(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    progress = Progress()
    progress("Reading a.csv: 2,500 of 10,000 rows")
    assert "Reading a.csv:  25%|" in screen.getvalue()
    progress("Verifying")
    progress.clear()
    assert screen.getvalue().endswith("\rVerifying\r         \r")
    assert "\x1b" not in screen.getvalue()


def test_elsewhere_a_count_is_a_plain_line(capsys):
    Progress()("Campaign: 1 of 40 episodes")
    assert capsys.readouterr() == ("", "Campaign: 1 of 40 episodes\n")
