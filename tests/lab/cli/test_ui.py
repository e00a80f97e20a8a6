import os
import re
import shutil
import socket
import sys

import pytest
import requests
from lab.store.servers import tracking_server
from lab.support import free_port, runs, started, wait_for

from qterm.lab.store import open_store
from qterm.lab.store.server import server_environment
from qterm.lab.views.pages import stored_pages


@pytest.mark.skipif(os.name != "posix", reason="the file needs an extension on Windows")
def test_the_server_does_not_find_docker(folder, monkeypatch):
    (folder / "docker").touch(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    assert shutil.which("docker")
    assert not shutil.which("docker", path=server_environment()["PATH"])


@pytest.mark.slow
def test_no_request_makes_the_server_call_another_port(folder, monkeypatch):
    port = free_port()
    with socket.create_server(("127.0.0.1", 0)) as listener, requests.Session() as browser:
        browser.trust_env = False
        other = f"http://127.0.0.1:{listener.getsockname()[1]}"
        # As the proxy, the listener would also get a call that was meant for any other address.
        for name in ("http_proxy", "https_proxy", "MLFLOW_DEPLOYMENTS_TARGET"):
            monkeypatch.setenv(name, other)
        monkeypatch.setenv("no_proxy", "")
        routes = [
            f"ajax-api/3.0/mlflow/assistant/providers/ollama/models?base_url={other}",
            "ajax-api/2.0/mlflow/gateway-proxy?gateway_path=api/2.0/endpoints",
            "ajax-api/3.0/mlflow/gateway/endpoints/list",
            "gateway/mlflow/v1/models",
            "api/2.0/mlflow/webhooks",
        ]
        with tracking_server(folder, port):
            for route in routes:
                answer = browser.get(f"http://127.0.0.1:{port}/{route}", timeout=30)
                assert "turns this part of MLflow off" in answer.text
            foreign_page = browser.get(f"http://127.0.0.1:{port}/", headers={"Host": "a.example"})
            assert foreign_page.status_code == 403  # MLflow's own guard is in place
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def drawn(page, title, marks, count):
    """The marks of the chart with that title, once there are at least that many."""
    card = page.get_by_test_id("experiment-view-compare-runs-card").filter(
        has=page.get_by_text(re.compile(f"^{re.escape(title)}( capped at .*)?$"))
    )
    card.locator(marks).nth(count - 1).wait_for(state="attached")
    return card.locator(marks).all()


@pytest.fixture
def page():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 1500, "height": 1600})
        page.set_default_timeout(90_000)
        # The UI's chat panel would have the server look for a language model on another port.
        page.route(
            re.compile(r"^https?://(?!127\.0\.0\.1)|/ajax-api/.*/assistant/"),
            lambda route: route.abort(),
        )
        yield page
        browser.close()


@pytest.mark.slow
def test_a_run_renamed_on_a_tracking_server_keeps_its_name_in_the_next_view(qterm_, folder, page):
    open_store(folder / "server", create=True).backend.close()
    port = free_port()
    uri, sweep = f"http://127.0.0.1:{port}", "method=alg1,bb1 problem.n=50 starts=2"
    options = f"--backend-store-uri sqlite:///mlflow.db --host 127.0.0.1 --port {port} --workers 1"
    program = (sys.executable, "-m", "mlflow", "server")
    with started(
        f"{options} --uvicorn-opts=--no-access-log",
        folder / "server",
        program,
        server_environment(),
    ) as server:
        next(line for line in server.stdout if "Uvicorn running" in line)
        page.goto(re.search(r"http://\S+/#\S+", qterm_(f"{sweep} tracking.uri={uri}").out)[0])
        drawn(page, "curve/set1", ".js-line", 2)
        drawn(page, "iterations/set1", ".bars .point", 2)
        page.get_by_role("link", name="alg1 set1").click()
        page.get_by_test_id("overflow-menu-trigger").click()
        page.get_by_role("menuitem", name="Rename").click()
        page.get_by_role("dialog").get_by_role("textbox").fill("Baseline")
        page.get_by_role("button", name="Save").click()
        wait_for(lambda: "Baseline" in [run.info.run_name for run in runs(uri)])
        again = qterm_(f"{sweep} method.tau=0.3,0.5 tracking.uri={uri}").out
        page.goto(re.search(r"http://\S+/#\S+", again)[0])
        for name in ("alg1 set1 tau=0.5", "Baseline"):
            page.get_by_role("link", name=name, exact=True).wait_for()


@pytest.mark.slow
def test_the_link_shows_the_comparison_with_no_click(qterm_, folder, tmp_path_factory, page):
    small = "problem.n=50 starts=3"
    qterm_(f"method=alg1,bb1 problem=set1,set3 {small}")
    qterm_("method=alg1 tune=random tune.trials=105 problem.n=10 problem.kappa=10 starts=1")
    [study] = runs(folder, "study")
    assert "2 run, 4 reused" in qterm_(f"method=alg1,bb1,abbmin2 problem=set1,set3 {small}").out
    run = runs(folder)[0].info
    moved = shutil.copytree(folder, tmp_path_factory.mktemp("ui") / "my project #1")
    shutil.rmtree(folder / "mlruns")

    with started("ui port=0", moved) as ui:
        link = next(line.split()[1] for line in ui.stdout if line.startswith("Open "))
        assert link.startswith("http://127.0.0.1:")
        refused = []
        page.on("response", lambda answer: answer.ok or refused.append(answer.url))
        page.goto(link)
        for problem in ("set1", "set3"):
            lines = drawn(page, f"curve/{problem}", ".js-line", 3)
            paths = {line.get_attribute("d") for line in lines}  # the UI draws each twice
            assert [path.count("L") > 5 for path in paths] == [True] * 3
            colours = {line.evaluate("line => line.style.stroke") for line in lines}
            assert colours == {"rgb(213, 94, 0)", "rgb(0, 114, 178)", "rgb(0, 158, 115)"}
            drawn(page, f"iterations/{problem}", ".bars .point", 3)
        for method in ("alg1", "bb1", "abbmin2"):
            assert page.get_by_text(f"{method} (curve/set3)", exact=True).is_visible()
        assert not page.get_by_text("PERMISSION_DENIED").count()
        assert all(
            url.endswith("/users/current") for url in refused
        )  # as on any server without logins
        assert not page.get_by_text("Welcome to MLflow Assistant").count()

        with open_store(moved) as store:
            [of_study] = stored_pages(store, store.parent(study.info.run_id, ["study"]))
        page.goto(link.partition("/#")[0] + of_study)
        page.get_by_text("105 matching runs").wait_for()  # MLflow alone would load 100
        drawn(page, "Parallel Coordinates", ".dimension", 3)
        drawn(page, "method.tau vs. method.r vs. objective", ".contourlayer .contour", 1)
        for parameter in ("tau", "r"):
            drawn(page, f"method.{parameter} vs. objective", ".scatterlayer .point", 105)

        page.goto(f"{link.partition('?')[0]}/{run.run_id}/artifacts")
        page.get_by_text("curves.npz").first.wait_for()

        if os.name == "posix":
            ui.terminate()
            assert ui.wait(60) == 0
