import httpx
import pytest
from playwright.sync_api import sync_playwright

from tests.web.processes import NO_BROWSER, Bench, find_chromium, launch
from tests.web.student import Student


def pytest_runtest_setup(item):
    """Before any fixture, so that no bench is started for nothing."""
    if "browser" in getattr(item, "fixturenames", ()) and not find_chromium():
        pytest.skip(NO_BROWSER)


@pytest.fixture
def directory(tmp_path):
    (tmp_path / "lab").mkdir()
    return tmp_path / "lab"


@pytest.fixture
def serve(directory):
    """Starts `labrig bench` with these options. It must end with nothing to complain of."""
    started = []

    def start(*options):
        started.append(Bench(directory, *options))
        return started[-1]

    yield start
    assert [bench.stop() for bench in started] == [""] * len(started)


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """One simulated bench for a whole module, whose tests give their files names of their own."""
    bench = Bench(tmp_path_factory.mktemp("outside") / "lab", "--simulate")
    yield bench
    assert bench.stop() == ""


@pytest.fixture
def client(bench):
    with httpx.Client(base_url=bench.url, trust_env=False, timeout=60) as client:
        yield client


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield launch(playwright)


@pytest.fixture
def visit(browser):
    """Opens a bench in a browser of its own. No script may fail, and nothing may be asked of another server."""
    contexts, errors = [], []

    def open_page(bench, screen="", **device):
        contexts.append(browser.new_context(**{"locale": "en-GB", **device}))
        page = contexts[-1].new_page()
        page.on("pageerror", lambda error: errors.append(error.stack))
        page.on("request", lambda item: item.url.removeprefix("blob:").startswith(bench.url) or errors.append(item.url))
        page.goto(bench.address + screen)
        return Student(page)

    yield open_page
    for context in contexts:
        context.close()
    assert errors == []
