"""The web page, in headless Chromium."""

import contextlib
import shutil

import farlink
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import DATA, MATRIX, encoded, noise_picture

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="the page's tests need Chromium, which is not installed")
expect.set_options(timeout=90_000)


@pytest.fixture(scope="module")
def browser():
    with (
        sync_playwright() as playwright,
        contextlib.closing(playwright.chromium.launch(executable_path=CHROMIUM)) as chromium,
    ):
        yield chromium


@contextlib.contextmanager
def visit(browser, url, refusals=(), **options):
    """A page that must log no error, but for the refusals a test provokes, and ask no other origin for anything."""
    errors, requests = [], []
    with contextlib.closing(browser.new_context(**options)) as context:
        page = context.new_page()
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(url)
        yield page
    assert [error for error in errors if not any(f"status of {status}" in error for status in refusals)] == []
    assert all(request.removeprefix("blob:").startswith(url) for request in requests)


def upload(page, name, content):
    page.locator("#file").set_input_files({"name": name, "mimeType": "text/plain", "buffer": content})


def test_one_click_shows_results_that_survive_a_reload(browser, stack):
    with visit(browser, stack.url) as page:
        page.get_by_role("button", name="Send").click()
        expect(page.locator(".verdict")).to_have_count(5)
        wrong = farlink.send("mandelbrot", "uncoded", "bsc:p=0.05").counts.bit_errors
        expect(page.locator(".verdict").first).to_contain_text(f"{wrong} wrong bits")
        page.reload()
        expect(page.locator(".verdict").first).to_contain_text(f"{wrong} wrong bits")
        expect(page.get_by_alt_text("as received with uncoded")).to_have_css("image-rendering", "pixelated")

        page.get_by_role("slider").press("Home")
        expect(page.locator(".verdict.clean")).to_have_count(5)


@pytest.mark.extended
def test_a_file_name_made_of_html_stays_text(browser, stack):
    name = '<img src=x onerror="document.title=1">.png'
    with visit(browser, stack.url) as page:
        expect(page.locator("#file-name")).to_have_text("mandelbrot")
        upload(page, name, encoded(noise_picture(50, 40)))
        page.get_by_role("button", name="Send").click()
        expect(page.locator(".verdict")).to_have_count(5)
        expect(page.get_by_alt_text("as received with conv")).to_have_js_property("naturalWidth", 50)
        page.reload()
        expect(page.locator("#file-name")).to_have_text(name)
        assert page.title() == "farlink"


@pytest.mark.extended
def test_errors_appear_beside_their_field(browser, stack):
    with visit(browser, stack.url, refusals=[422]) as page:
        expect(page.locator("#file-name")).to_have_text("mandelbrot")
        upload(page, "notes.png", b"not a picture")
        page.get_by_role("button", name="Send").click()
        expect(page.locator("#file-error")).to_contain_text("not a picture")
        page.get_by_role("button", name="Use the built-in picture").click()
        page.get_by_role("textbox", name="p", exact=True).fill("1.5")
        page.keyboard.press("Enter")
        expect(page.locator("#send-channel .error")).to_contain_text("from 0 to 1")
        expect(page.locator("#file-error")).to_be_hidden()


@pytest.mark.extended
def test_every_channels_form_works_as_it_comes(browser, stack, http):
    with visit(browser, stack.url) as page:
        for name in [channel["name"] for channel in http.get("/v1/channels").json()]:
            page.locator("#send").get_by_role("combobox", name="Channel").select_option(name)
            page.get_by_role("button", name="Send").click()
            expect(page.locator("#send-status")).to_contain_text(f"Over {name}")


@pytest.mark.extended
def test_a_sweep_grows_is_cancelled_downloaded_and_found_again(browser, stack):
    with visit(browser, stack.url) as page:
        page.get_by_role("link", name="Measure").click()
        page.get_by_label("Seconds in all").fill("600")
        page.get_by_role("button", name="Measure").click()
        expect(page.locator("#points tbody tr")).to_have_count(3 * 13)
        page.reload()
        page.get_by_role("button", name="Cancel").click()
        expect(page.locator("#measure-status")).to_contain_text("Cancelled")
        expect(page.locator("#chart g.series")).to_have_count(3)
        for label, content in (("CSV", "golay-24-12,awgn:ebn0_db=10"), ("SVG", "<svg")):
            with page.expect_download() as download:
                page.get_by_role("button", name=f"Download {label}").click()
            assert content in download.value.path().read_text()


@pytest.mark.extended
def test_by_keyboard_on_a_dark_phone_with_a_token(browser, start_stack):
    phone = {"viewport": {"width": 360, "height": 700}, "color_scheme": "dark"}
    with start_stack(token="sésame") as guarded, visit(browser, guarded.url, refusals=[401], **phone) as page:
        expect(page.get_by_label("Token")).to_be_focused()
        page.keyboard.type("wrong\n")
        expect(page.locator("#token-error")).to_be_visible()
        page.get_by_label("Token").fill("sésame")
        page.keyboard.press("Enter")
        expect(page.locator("#send")).to_be_visible()
        for _ in range(40):
            page.keyboard.press("Tab")
            if page.evaluate("document.activeElement.id") == "send-button":
                break
        page.keyboard.press("Enter")
        expect(page.locator(".verdict")).to_have_count(5)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_api_reference(browser, stack):
    with visit(browser, stack.url) as page:
        page.get_by_role("link", name="API").click()
        expect(page.get_by_role("heading", name="/v1/sweeps/{id}/plot.svg")).to_be_visible()


@pytest.mark.extended
def test_a_matrix_is_uploaded_and_used(browser, stack):
    with visit(browser, stack.url, refusals=[422]) as page:
        page.get_by_label("Code", exact=True).first.select_option("matrix")
        chooser = page.get_by_label("Parity-check matrix")
        chooser.set_input_files({"name": "H.txt", "mimeType": "text/plain", "buffer": b"1 1\n0 1\n1 0"})
        expect(page.get_by_text("seems to be transposed")).to_be_visible()
        chooser.set_input_files(DATA / "H.alist")
        expect(page.get_by_text("n = 192, k = 96")).to_be_visible()
        page.get_by_role("button", name="Send").click()
        wrong = farlink.send("mandelbrot", MATRIX, "bsc:p=0.05").counts.bit_errors
        expect(page.locator(".verdict").first).to_contain_text(f"{wrong} wrong bits")
