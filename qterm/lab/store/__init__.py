"""The MLflow store. No other part of qterm talks to MLflow."""

from qterm.lab.store.entries import Entry, Row, StoreUnavailable
from qterm.lab.store.reader import Store, open_store
from qterm.lab.store.writer import Writer

__all__ = ["Entry", "Row", "Store", "StoreUnavailable", "Writer", "open_store"]
