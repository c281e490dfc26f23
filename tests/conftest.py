"""Browser tests run only when asked for, with `-m browser`."""

import matplotlib

matplotlib.use("agg")


def _browser_asked_for(config):
    return "browser" in config.option.markexpr


def pytest_collection_modifyitems(config, items):
    if not _browser_asked_for(config):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("browser")])
        items[:] = [item for item in items if not item.get_closest_marker("browser")]


def pytest_terminal_summary(terminalreporter, config):
    if not _browser_asked_for(config):
        terminalreporter.write_line("The browser tests were left out: `make browser` runs them.")
