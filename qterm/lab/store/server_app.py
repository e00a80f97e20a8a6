"""MLflow's web server with only the routes that show and edit a store. `serving` runs this file.

Its chat panel, gateway, webhooks, scorers and jobs have the server call other addresses or start
programs. The routes that stay are listed, so that one which a later MLflow adds is off.
"""

import os
import re
import sys
import uuid
from pathlib import Path

import uvicorn
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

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


def _mlflow_app(store: str) -> ASGIApp:
    """Set the app up as `mlflow server` does, which offers no way to leave routes out."""
    uploads = "mlflow-artifacts:/"
    settings = {
        "FILE_STORE": store,
        "REGISTRY_STORE": store,
        "ARTIFACT_ROOT": uploads,
        "ARTIFACT_DESTINATION": os.environ.get("MLFLOW_ARTIFACTS_DESTINATION", "./mlartifacts"),
        "SERVE_ARTIFACTS": "true",
        "BOOT_ID": uuid.uuid4().hex,
    }
    os.environ.update({f"_MLFLOW_SERVER_{name}": value for name, value in settings.items()})
    from mlflow.server import app as pages
    from mlflow.server.fastapi_app import app
    from mlflow.server.handlers import initialize_backend_stores

    initialize_backend_stores(store, store, uploads)
    if (index := Path(pages.static_folder or "", "index.html")).exists():
        page = index.read_text("utf-8").replace("<head>", f"<head>{_SCRIPT}", 1)
        pages.view_functions["serve"] = lambda: page
    return app


def main(host: str, port: str) -> None:
    mlflow = _mlflow_app(os.environ["MLFLOW_BACKEND_STORE_URI"])

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"]
        await (mlflow if _OPEN.fullmatch(path) else _ANSWERS.get(path, _CLOSED))(
            scope, receive, send
        )

    # MLflow's start-up hooks only tidy up after the chat panel and the jobs.
    uvicorn.run(app, host=host, port=int(port), workers=1, lifespan="off", ws="none")


if __name__ == "__main__":
    main(*sys.argv[1:])
