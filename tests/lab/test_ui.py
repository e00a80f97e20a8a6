import os
import re
import shutil

import psutil
import pytest
from lab.support import is_gone, runs, started, wait_for

from qterm.lab.store.server import server_environment


@pytest.mark.skipif(os.name != "posix", reason="the file needs an extension on Windows")
def test_the_server_does_not_find_docker(folder, monkeypatch):
    (folder / "docker").touch(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    assert shutil.which("docker")
    assert not shutil.which("docker", path=server_environment()["PATH"])


def test_the_link_shows_the_runs_and_their_curves_in_a_browser(qterm_, folder, tmp_path_factory):
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("Chromium is not installed")
    qterm_("method=alg1,bb1 problem=set3")
    run = runs(folder)[0].info
    moved = shutil.copytree(folder, tmp_path_factory.mktemp("ui") / "my project #1")
    shutil.rmtree(folder / "mlruns")

    with started("ui port=0", moved) as ui, playwright.sync_playwright() as driver:
        link = next(line.split()[1] for line in ui.stdout if line.startswith("Open "))
        assert link.startswith("http://127.0.0.1:")
        browser = driver.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 1500, "height": 1000})
        page.set_default_timeout(90_000)
        # The UI's chat panel would have the server look for a language model on another port.
        page.route(
            re.compile(r"^https?://(?!127\.0\.0\.1)|/ajax-api/.*/assistant/"),
            lambda route: route.abort(),
        )
        page.goto(link)
        page.get_by_text("method=alg1,bb1 problem=set3").first.wait_for()
        run_page = f"{link.partition('?')[0]}/{run.run_id}"
        page.goto(f"{run_page}/artifacts")
        page.get_by_text("curves.npz").first.wait_for()
        page.goto(f"{run_page}/model-metrics")
        page.get_by_text("log10_gradient_norm").first.scroll_into_view_if_needed()
        line = page.locator(".scatterlayer .js-line").first
        assert len(line.get_attribute("d").split("L")) > 5
        browser.close()

        family = [child.pid for child in psutil.Process(ui.pid).children(recursive=True)]
        if os.name == "posix":
            ui.terminate()
            assert ui.wait(60) == 0
            wait_for(lambda: all(map(is_gone, family)))
