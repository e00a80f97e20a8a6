"""The pages of the UI that show a stored sweep or study."""

from collections.abc import Callable

from qterm.errors import InputError
from qterm.lab.store import Store, StoredRun, layout, views
from qterm.lab.views.sweep import show_sweep
from qterm.support.progress import log


def pages_or_plain(experiment_id: str, show: Callable[[], list[str]]) -> list[str]:
    """Return the addresses of the views that `show` saves. No result depends on them."""
    try:
        if pages := show():
            return pages
    except InputError as error:
        log.warning(f"{error}\nThe MLflow UI will list the runs without charts.")
    return [views.plain_page(experiment_id)]


def stored_pages(store: Store, parent: StoredRun) -> list[str]:
    """Bring a stored command's views up to date, and return their addresses."""
    show = _stored_study if parent.tags[layout.KIND] == "study" else _stored_sweep
    return pages_or_plain(parent.experiment_id, lambda: show(store, parent))


def _stored_sweep(store: Store, parent: StoredRun) -> list[str]:
    runs = store.sweep(parent.id).runs
    rows = store.rows([run.id for run in runs], parent.experiment_id)
    return show_sweep(store, parent, [run for run in runs if run.id in rows], rows)


def _stored_study(store: Store, row: StoredRun) -> list[str]:
    from qterm.lab.store.studies import read_with_siblings  # a sweep does not load the tuner
    from qterm.lab.views.study import show_study

    return show_study(store, row, read_with_siblings(store, row))
