"""The progress line."""

from helpers import FORMULA

from lsir import LSIR, _progress
from lsir._inference import resampling


def test_only_a_long_call_reports(data, monkeypatch, capsys):
    model = LSIR.from_formula(FORMULA, data)
    monkeypatch.delenv("LSIR_PROGRESS", raising=False)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 1e6)
    model.fit()
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0)
    res = model.fit()
    printed = capsys.readouterr()
    assert not printed.out
    assert printed.err.startswith("\rlsir: fitting")
    assert printed.err.split("\r")[-2].isspace()  # the line is wiped
    monkeypatch.setenv("LSIR_PROGRESS", "0")
    res.model.fit()
    assert capsys.readouterr() == ("", "")


def test_the_switch_hides_the_bootstraps_bar(res, monkeypatch, capsys):
    monkeypatch.setattr(resampling, "_QUIET_SECONDS", 0)
    for switch in "1", "0":
        monkeypatch.setenv("LSIR_PROGRESS", switch)
        res.bootstrap(2)
        assert ("bootstrap" in capsys.readouterr().err) == (switch == "1")
