"""The report in a real browser."""

import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
OVERFLOW = "document.documentElement.scrollWidth - document.documentElement.clientWidth"
CLIPPED_LABELS = """[...document.querySelectorAll('svg text')].filter(text => {
    const a = text.getBoundingClientRect(), b = text.ownerSVGElement.getBoundingClientRect();
    return a.left < b.left - 1 || a.right > b.right + 1
        || a.top < b.top - 1 || a.bottom > b.bottom + 1;
}).map(text => text.textContent)"""


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=[*OFFLINE, "--disable-quic"])


@pytest.mark.parametrize("width", [360, 1200])
def test_the_report_stands_alone_leads_with_the_verdict_and_fits(browser, paper, width):
    page = browser.new_page(viewport={"width": width, "height": 740})
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(paper.report.as_uri())
    assert (requests, complaints) == ([paper.report.as_uri()], [])

    assert page.inner_text("h1") == str(paper).splitlines()[0]
    advice = page.locator("#advice li").first
    assert advice.inner_text().startswith("Secure v1, v3 and v5")
    assert advice.bounding_box()["y"] < 740
    drawn = [svg.bounding_box() for svg in page.locator("figure svg").all()]
    assert len(drawn) == len(list((paper.report.parent / "figures").iterdir()))
    assert min(box["width"] for box in drawn) > 300
    assert (page.evaluate(OVERFLOW), page.evaluate(CLIPPED_LABELS)) == (0, [])


def test_names_stay_text(browser, oddly_named):
    page = browser.new_page(viewport={"width": 360, "height": 740})
    page.goto(oddly_named.report.as_uri())
    assert page.locator("script, b").count() == 0
    assert page.title().startswith("<script>x=1</script>")
    for name in ["<script>x=1</script>", r"$\frac$ & co", r"_车\x1b[2J\n\u202e"]:
        assert name in page.inner_text("#run")
    assert (page.evaluate(OVERFLOW), page.evaluate(CLIPPED_LABELS)) == (0, [])
