"""The log tells each stage and its time, and only when it is asked to."""

import logging
import re

import pytest

import cellml_compile as cc
from cellml_compile import log
from cellml_compile.cli.main import COMMANDS, main
from tests.cellml_text import ode_model, write

BUILD = ["analyse", "the method", "regroup", "lower", "batch", "emit", "the C compiler", "the whole build"]


def stages(lines):
    return [found[1] for line in lines if (found := re.search(r"([^: ][^:]*) took \d+\.\d+ s$", line))]


def test_a_build_and_then_the_cache(tmp_path, caplog):
    path = write(tmp_path, ode_model({"x": (1, "-x")}), "told.cellml")
    with caplog.at_level(logging.INFO, "cellml_compile"):
        cc.compile(path, "euler")
        assert [each for each in stages(caplog.messages) if each in ("load", *BUILD)] == ["load", *BUILD]
        assert {message.partition(":")[0] for message in caplog.messages} == {"told.cellml", "told_euler"}
        caplog.clear()
        cc.compile(path, "euler")
    (message,) = caplog.messages
    assert message.startswith("told_euler: found in the cache")


def test_a_search_runs_once(tmp_path, caplog):
    model = cc.load(write(tmp_path, ode_model({}, {"a": 1}), "searched.cellml"))
    with caplog.at_level(logging.INFO, "cellml_compile"):
        for _ in range(2):
            cc.compile(model, "tmsd")
    assert stages(caplog.messages).count("the search (groups)") == 1
    assert sum("the choice of a search was found" in message for message in caplog.messages) == 1


def test_a_stage_that_fails_says_so(caplog):
    with caplog.at_level(logging.INFO, "cellml_compile"):
        with pytest.raises(ZeroDivisionError), log.stage("division", "100%"):
            _ = 1 / 0
        log.note("next")
    assert caplog.messages[0].startswith("100%: division failed after ") and caplog.messages[1] == "next"


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_every_command_has_the_flag(command, capsys):
    with pytest.raises(SystemExit):
        main([*filter(None, [command]), "--help"])
    assert "--verbose" in capsys.readouterr().out


def test_the_flag_adds_to_standard_error_alone_and_for_one_command(tmp_path, capsys):
    words = ["explain", str(write(tmp_path, ode_model({"x": (1, "-x")})))]
    printed = []
    for each in ([*words, "--verbose"], ["--verbose", *words], words):
        assert main(each) == 0
        printed.append(capsys.readouterr())
    assert len({each.out for each in printed}) == 1 and not printed[2].err
    for each in printed[:2]:
        assert stages(each.err.splitlines())[:2] == ["load", "analyse"]
