"""A pytest plugin for CI, whose second run, with more extras installed, takes only the tests that have not passed."""

import os
from pathlib import Path


def pytest_addoption(parser):
    parser.addoption(
        "--passed", type=Path, help="skip the tests that this file lists, and add those that pass"
    )


def pytest_runtest_setup():
    os.environ.pop("PYTEST_ADDOPTS", None)  # A test may run pytest itself.


def pytest_collection_modifyitems(config, items):
    record = config.getoption("passed")
    passed = set(record.read_text(encoding="utf-8").splitlines()) if record.exists() else set()
    items[:] = [item for item in items if item.nodeid not in passed]


def pytest_terminal_summary(terminalreporter, config):
    if not hasattr(config, "workerinput"):
        with config.getoption("passed").open("a", encoding="utf-8") as record:
            record.writelines(f"{report.nodeid}\n" for report in terminalreporter.stats.get("passed", []))
