"""The progress line."""

from helpers import FORMULA

from lsir import LSIR, _progress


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
