"""The laboratory from Python: run a sweep or a study, and read what the store holds.

Workers and `qterm --help` import this package too,
so each function loads what it needs when it is called.
"""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from qterm.lab.analysis.style import StyleSource
    from qterm.lab.model.records import Curve
    from qterm.lab.python.stored_command import StoredCommand
else:

    def __getattr__(name: str) -> type:
        if name != "Curve":
            raise AttributeError(f"module 'qterm.lab' has no attribute {name!r}")
        from qterm.lab.model.records import Curve

        return Curve


__all__ = ["Curve", "curves", "plot", "results", "run", "table"]


def run(
    method: object = None,
    problem: object = None,
    *,
    tune: str | None = None,
    settings: Mapping[str, object] | None = None,
    uri: str | os.PathLike[str] | None = None,
    **keys: object,
) -> "StoredCommand":
    """Run a sweep, or with `tune` a study, as the command line would. A list sweeps its key.

    Args:
        method: A name, a file, a rule or a method, its class, or a list of those.
        problem: Likewise, with `qterm.Problem` in place of a rule or a method.
        tune: "tpe", "random" or "grid".
        settings: Any key of the command line, such as {"problem.kappa": [1e4, 1e6]}.
        uri: The store, as for `results`.
        keys: The keys that have no dot, such as tol=1e-9 or workers=2.

    Returns:
        The sweep or the study, with its `id` and a `summary` table. Its methods `results`, `plot`,
        `table` and `report` do for it what the functions and the command of those names do.

    >>> sweep = qterm.lab.run(["alg1", "bb1"], "set3", settings={"problem.kappa": [1e3, 1e4]})
    >>> len(sweep.results())
    4
    """
    from qterm.errors import InputError
    from qterm.lab.python.stored_command import run_given

    named = {"method": method, "problem": problem, "tune": tune, "tracking.uri": uri}
    given = {key: value for key, value in named.items() if value is not None} | keys
    if twice := given.keys() & (settings or {}):
        raise InputError(f"{twice.pop()} is given both as an argument and in settings.")
    return run_given({**given, **(settings or {})})


def results(
    sweep: str | Sequence[str] | None = None,
    *,
    uri: str | os.PathLike[str] | None = None,
    per_start: bool = False,
) -> "pandas.DataFrame":
    """Return a sweep's jobs, reused ones included, with a row for each job or for each solve.

    The columns are `run_id`, the flattened config, and the metrics. It warns of jobs that have no
    row. A study's rows are its trials or, with `per_start`, the solves on its fresh starts.

    Args:
        sweep: The name of a sweep or a study, or the start of its id. A list, or "A,B", gives
            several, with a column `sweep`; a job that they share is listed once, under the first.
            By default it is the latest sweep, or else study.
        uri: A path or a tracking URI. By default it is MLFLOW_TRACKING_URI, else mlflow.db.
        per_start: Whether to give each solve its own row.

    >>> sweep = qterm.lab.run("alg1", "set3", starts=3)
    >>> qterm.lab.results(sweep.id, per_start=True)["converged"].tolist()
    [True, True, True]
    """
    from qterm.lab.python.frames import frame_of
    from qterm.lab.store import open_store

    with open_store(uri) as store:
        return frame_of(store, sweep, per_start)


def plot(
    sweep: str | Sequence[str] | None = None,
    *,
    uri: str | os.PathLike[str] | None = None,
    style: "StyleSource" = None,
    output: str | os.PathLike[str] | None = None,
    **keys: object,
) -> "Figure":
    """Draw a measure of a sweep against a setting or a cost, as `qterm plot` does.

    Args:
        sweep: One sweep or several, as for `results`.
        uri: The store, as for `results`.
        style: A style file, or a dict of its keys.
        output: A .pdf, .png or .svg file to write. The numbers go beside it, in a .csv file.
        keys: The keys of `qterm plot`, such as `x`, `y`, `lines`, `panels` and `where`.

    Returns:
        A Matplotlib figure, which you may add to and save.

    >>> sweep = qterm.lab.run(["alg1", "bb1"], "set3", settings={"problem.kappa": [1e2, 1e3]})
    >>> figure = qterm.lab.plot(sweep.id, x="problem.kappa", y="iterations")
    >>> len(figure.axes[0].lines)
    2
    """
    from qterm.lab.report.chosen import plot_of
    from qterm.lab.store import open_store

    with open_store(uri) as store:
        return plot_of(store, sweep, keys, style, output).figure


def table(
    sweep: str | Sequence[str] | None = None,
    *,
    uri: str | os.PathLike[str] | None = None,
    style: "StyleSource" = None,
    output: str | os.PathLike[str] | None = None,
    **keys: object,
) -> "pandas.DataFrame":
    """Return the numbers of the table that `qterm table` shows.

    It warns of any figure that the table would mark, such as a mean that lacks unsolved starts.

    Args:
        sweep: One sweep or several, as for `results`.
        uri: The store, as for `results`.
        style: A style file, or a dict of its keys.
        output: A .tex, .md or .csv file to write as well.
        keys: The keys of `qterm table`, such as `y`, `rows`, `columns` and `where`.

    >>> sweep = qterm.lab.run(["alg1", "bb1"], ["set1", "set3"], starts=3)
    >>> qterm.lab.table(sweep.id, y="iterations").columns.tolist()
    ['alg1', 'bb1']
    """
    from qterm.lab.report.chosen import table_of
    from qterm.lab.store import open_store

    with open_store(uri) as store:
        return table_of(store, sweep, keys, style, output).frame()


def curves(run_id: str, *, uri: str | os.PathLike[str] | None = None) -> "list[Curve]":
    """Return every gradient norm and stepsize of a job, as one `Curve` for each start.

    Args:
        run_id: The job's id, from the column `run_id` of `results`.
        uri: The store, as for `results`.

    >>> [run_id] = qterm.lab.run("alg1", "set3", starts=3).results()["run_id"]
    >>> len(qterm.lab.curves(run_id))
    3
    """
    from qterm.lab.store import open_store

    with open_store(uri) as store:
        return store.curves(run_id)
