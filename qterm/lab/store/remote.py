"""Tells a server that is down from one that is slow or that refuses a request, within seconds."""

import re
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, wait
from typing import TYPE_CHECKING, TypeVar

from qterm.errors import InputError
from qterm.lab.store.entries import Schema, StoreUnavailable
from qterm.support.progress import log
from qterm.support.text import redact, without_login

if TYPE_CHECKING:
    from sqlalchemy import Engine

T = TypeVar("T")

_PROBE_SECONDS = 2.0
_SLOW_SECONDS = 20.0
_DRIVERS = {"psycopg": "psycopg[binary]", "psycopg2": "psycopg2-binary", "MySQLdb": "mysqlclient"}


def is_server(uri: str) -> bool:
    return uri.lower().startswith(("http://", "https://"))


def link_on(server: str, page: str) -> str:
    """Return the address of a page without the login, for which a browser asks by itself."""
    return without_login(server).rstrip("/") + page


def is_database(uri: str) -> bool:
    return uri.lower().startswith(("postgresql", "mysql", "mssql"))


def _start(call: Callable[[], T]) -> Future[T]:
    """Start the call in a thread that can be left behind, as no time-out covers every driver."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def probe(uri: str) -> None:
    """Raise StoreUnavailable if the server behind the URI is down."""
    if is_server(uri):
        kind, asking = "tracking server", _ask_server(uri)
    elif is_database(uri):
        kind, asking = "database", _ask_database(uri)
    else:
        return
    answered = wait([asking], _PROBE_SECONDS).done
    if reason := asking.result() if answered else f"is down (no answer in {_PROBE_SECONDS:g} s)":
        raise StoreUnavailable(
            redact(f"The {kind} {uri} ")
            + f"{redact(reason)}. Check it, or set tracking.uri=mlflow.db to use a local store."
        )


def _ask_server(uri: str) -> Future[str | None]:
    """Start to ask what is wrong with a server. A refusal is no fault, as this sends no login."""
    import requests

    def ask() -> str | None:
        try:
            code = requests.get(f"{uri.rstrip('/')}/health", timeout=2 * _PROBE_SECONDS).status_code
        except requests.exceptions.SSLError:
            return None  # it is up, and MLflow has its own settings for certificates
        except (requests.RequestException, ValueError):
            return "is down (no connection)"
        return f"is down (it answers with status {code})" if code >= 500 else None

    return _start(ask)


def _ask_database(uri: str) -> Future[str | None]:
    engine = _engine(uri)

    def ask() -> str | None:
        try:
            engine.connect().close()
        except Exception as error:  # each driver has its own
            reason = str(getattr(error, "orig", error)).partition("\n")[0]
            return f"is down or does not let you in ({reason})"
        return None

    return _start(ask)


def _engine(uri: str) -> "Engine":
    from sqlalchemy import NullPool, create_engine, exc

    try:
        return create_engine(uri, poolclass=NullPool)
    except ImportError as error:
        package = _DRIVERS.get(error.name or "", error.name)
        cure = f'Install it with: pip install "{package}"' if package else str(error)
        raise InputError(f"{redact(uri)} needs a database driver. {cure}") from None
    except (exc.ArgumentError, ValueError):
        raise InputError(
            f"{redact(uri)} is no database URI, or names an unknown driver. The form is "
            "postgresql://USER@HOST:PORT/DATABASE."
        ) from None


def database_schema(uri: str) -> Schema | None:
    """Return a database's schema, or None if MLflow has not finished setting it up.

    MLflow's last step is to add the default experiment.
    """
    from sqlalchemy import inspect, text

    with _engine(uri).connect() as connection:
        tables = frozenset(inspect(connection).get_table_names())
        if "experiments" not in tables or not connection.scalar(text("SELECT 1 FROM experiments")):
            return None
        if "alembic_version" not in tables:
            return Schema(None, tables)
        return Schema(connection.scalar(text("SELECT version_num FROM alembic_version")), tables)


def execute(uri: str, statements: Iterable[str], values: Sequence[Mapping[str, str]]) -> None:
    """Run each statement with each set of values, all in one transaction."""
    from sqlalchemy import text

    with _engine(uri).begin() as connection:
        for statement in statements:
            connection.execute(text(statement), values)


def watched(uri: str, call: Callable[[], T]) -> T:
    """Return the call's result. It may take any time, as long as the server answers others."""
    if not (is_server(uri) or is_database(uri)):
        return call()
    patience = 10.0 if is_server(uri) else 2.0  # a busy web server may be slow to answer a probe
    calling, waited = _start(call), 0.0
    while not wait([calling], patience).done:
        try:
            probe(uri)
        except StoreUnavailable:
            if not calling.done():
                raise
        if (waited := waited + patience) % _SLOW_SECONDS == 0:
            log.warning(f"Waiting for {uri} to finish a request ({waited:g} s so far).")
    return calling.result()


def is_refusal(error: Exception) -> bool:
    """Say whether the store, or a proxy before it, found fault with the request itself."""
    from mlflow.exceptions import MlflowException, RestException
    from requests import HTTPError

    if isinstance(error, HTTPError) and error.response is not None:
        status = error.response.status_code
    elif quoted := re.search(r"failed with error code (\d+)", str(error)):
        status = int(quoted[1])
    elif isinstance(error, RestException) and "error_code" not in error.json:
        return True  # a proxy's own JSON, whose status MLflow drops
    elif isinstance(error, MlflowException):
        status = error.get_http_status_code()
    else:
        return False
    return 400 <= status < 500 and status not in (401, 408, 429)  # logged out, slow, too many
