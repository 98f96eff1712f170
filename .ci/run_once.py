"""A pytest plugin that leaves out the tests that passed in an earlier run. The file $PASSED_TESTS lists them."""

import os
from pathlib import Path

import pytest

_PASSED = Path(os.environ["PASSED_TESTS"])


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    passed = set(_PASSED.read_text("utf-8").splitlines()) if _PASSED.exists() else set()
    config.hook.pytest_deselected(items=[item for item in items if item.nodeid in passed])
    items[:] = [item for item in items if item.nodeid not in passed]


def pytest_terminal_summary(terminalreporter: pytest.TerminalReporter) -> None:
    if "PYTEST_XDIST_WORKER" not in os.environ:
        with _PASSED.open("a", encoding="utf-8") as file:
            file.writelines(f"{report.nodeid}\n" for report in terminalreporter.stats.get("passed", []))
