"""Fetching one URL, with time-outs, retries and a progress bar."""

import io
import time
from typing import TYPE_CHECKING

from qterm.support.limits import check_bytes, naming, positive_setting
from qterm.support.text import without_login

if TYPE_CHECKING:
    from requests import Response

ATTEMPTS = 3
FIRST_PAUSE = 0.25
CONNECT_SECONDS, SILENCE_SECONDS = 4.0, 20.0
PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
CHUNK_BYTES = 1 << 16


class DownloadFailed(Exception):
    """A download failed. The text is the cause, as a clause."""


class NotOnServer(DownloadFailed):
    """The server answered, and has no such file."""


def download(url: str) -> bytes:
    """Return the body at `url`. Redirects and the usual proxy variables are honoured."""
    import requests

    silence = positive_setting("QTERM_DOWNLOAD_TIMEOUT", SILENCE_SECONDS)
    timeout = (min(CONNECT_SECONDS, silence), silence)
    for attempt in range(ATTEMPTS):
        time.sleep(FIRST_PAUSE * (2**attempt - 1))
        answered = False
        try:
            with requests.get(url, stream=True, timeout=timeout) as response:
                answered = True
                if response.ok:
                    return _body(response, without_login(url))
                cause = f"the server answered {response.status_code} {response.reason}"
                if response.status_code == 404:
                    raise NotOnServer(cause)
                if response.status_code not in PASSING_STATUSES:
                    raise DownloadFailed(cause)
        except requests.RequestException as error:
            if answered:
                cause = "the transfer stalled or was cut off"
            elif isinstance(error, requests.ReadTimeout):
                cause = f"the server stalled for {silence:g} s"
            elif "Connection aborted" in str(error):
                cause = "the server hung up"
            else:  # with no network, another try would only delay the message
                raise DownloadFailed(f"there is no connection ({type(error).__name__})") from None
    raise DownloadFailed(f"{cause}, in {ATTEMPTS} tries")


def _body(response: "Response", url: str) -> bytes:
    from rich import progress
    from rich.console import Console

    length = response.headers.get("Content-Length", "")
    total = int(length) if length.isdecimal() else None
    console = Console(stderr=True)
    bar = progress.Progress(
        progress.TextColumn("Downloading {task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn(),
        progress.TransferSpeedColumn(),
        console=console,
        transient=True,
        disable=not (console.is_terminal or console.is_jupyter),
    )
    body = io.BytesIO()
    with naming(url), bar:
        check_bytes(total or 0, "the download")
        task = bar.add_task(url.rpartition("/")[2], total=total)
        for chunk in response.iter_content(CHUNK_BYTES):
            bar.advance(task, body.write(chunk))
            check_bytes(body.tell(), "the download")
    return body.getvalue()
