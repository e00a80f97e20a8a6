"""Runs MLflow's web server in this process, with only the routes that show and edit a store.

Its chat panel, gateway, webhooks, scorers and jobs have the server call other addresses or start
programs. The routes that stay are listed, so that one which a later MLflow adds is off.
"""

import logging
import os
import re
import shutil
import socket
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path

import uvicorn
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from qterm.errors import InputError
from qterm.lab.store.paths import SERVED_ARTIFACTS, mlflow_uri
from qterm.lab.store.tables import QUIET_MLFLOW
from qterm.support.text import redact

_PAGES = "|health|version|graphql|get-artifact|model-versions/get-artifact|static-files/.*"
_SUBJECTS = (
    "experiments|runs(?!/create-promptlab-run)|metrics|artifacts|upload-artifact|datasets|"
    "logged-models|registered-models|model-versions|traces|get-trace-artifact|server-info"
)
_OPEN = re.compile(rf"/({_PAGES}|(ajax-)?api/[\d.]+/(mlflow-artifacts|mlflow/({_SUBJECTS}))(/.*)?)")
_OFF = {"message": "`qterm ui` turns this part of MLflow off."}
_CLOSED = JSONResponse({"error_code": "PERMISSION_DENIED", **_OFF}, 403)
# Every list of runs asks for the gateway's endpoints, and would show a refusal as an error.
_ANSWERS = {"/ajax-api/2.0/mlflow/gateway-proxy": JSONResponse({"endpoints": [], **_OFF})}
# Left alone, the UI opens its chat panel over a quarter of the page, and draws a view's charts from
# the first 100 of its runs.
_SCRIPT = r"""<script>
localStorage.setItem("mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", "true");
const plainFetch = window.fetch;
window.fetch = (url, options) => {
  if (/runs\/search$/.test(url) && /tags\.`(qterm\.|mlflow\.parentRunId)/.test(options?.body))
    options = {...options, body: options.body.replace(/"max_results":100\b/, '"max_results":1000')};
  return plainFetch(url, options);
};
</script>"""


def server_environment() -> dict[str, str]:
    """Return the variables that keep the server from job runners, downloads and Docker."""
    # If it finds `docker`, it connects to the daemon at start-up and removes containers of its own.
    path = [folder for folder in os.get_exec_path() if not shutil.which("docker", path=folder)]
    return {
        **QUIET_MLFLOW,
        "PATH": os.pathsep.join(path),
        "GIT_PYTHON_REFRESH": "quiet",  # git may have been in the same folder
        "MLFLOW_ENABLE_AI_GATEWAY": "false",
        "MLFLOW_MODEL_CATALOG_URI": "",
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }


def serve(location: Path | str, listener: socket.socket, on_ready: Callable[[], None]) -> None:
    """Serve a store until a signal stops it. This takes over the process's folder and variables."""
    if isinstance(location, Path):  # a relative name spares the URI the folder's spaces and signs
        os.chdir(location.parent)
        location = mlflow_uri(Path(location.name))
    warnings.simplefilter("ignore")
    logging.disable()  # MLflow logs a traceback for each request that it refuses
    mlflow = _mlflow_app(location)

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        route = mlflow if _OPEN.fullmatch(scope["path"]) else _ANSWERS.get(scope["path"], _CLOSED)
        await route(scope, receive, send)

    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each answer waits 40 ms
    # MLflow's start-up hooks only tidy up after the chat panel and the jobs.
    config = uvicorn.Config(app, workers=1, lifespan="off", ws="none", timeout_graceful_shutdown=2)
    on_ready()
    uvicorn.Server(config).run([listener])


def _mlflow_app(uri: str) -> ASGIApp:
    """Set the app up as `mlflow server` does, which offers no way to leave routes out."""
    uploads = "mlflow-artifacts:/"
    settings = {
        "FILE_STORE": uri,
        "REGISTRY_STORE": uri,
        "ARTIFACT_ROOT": uploads,
        "ARTIFACT_DESTINATION": os.environ.get("MLFLOW_ARTIFACTS_DESTINATION", SERVED_ARTIFACTS),
        "SERVE_ARTIFACTS": "true",
        "BOOT_ID": uuid.uuid4().hex,
    }
    os.environ.update({f"_MLFLOW_SERVER_{name}": value for name, value in settings.items()})
    os.environ.update(server_environment())
    from mlflow.server import app as pages
    from mlflow.server.fastapi_app import app
    from mlflow.server.handlers import initialize_backend_stores

    try:
        initialize_backend_stores(uri, uri, uploads)
    except Exception as error:  # each kind of store has its own
        raise InputError(redact(f"The MLflow UI did not start: {error}")) from None
    if (index := Path(pages.static_folder or "", "index.html")).exists():
        page = index.read_text("utf-8").replace("<head>", f"<head>{_SCRIPT}", 1)
        pages.view_functions["serve"] = lambda: page
    return app
