"""Turns figures into PDF and PNG files, on every core."""

import pickle
import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from multiprocessing import current_process

from matplotlib.figure import Figure

from qterm.lab.analysis.style import HouseStyle
from qterm.lab.report.document import Plot
from qterm.lab.report.plotting import figure_files, in_style
from qterm.support.cores import cores

Files = dict[str, bytes]  # by their paths in the report's folder

PLOTS_FOR_A_WORKER = 8  # fewer do not pay for its start


class Renderer:
    """Shares plots between this process and workers, which start while the report is built."""

    def __init__(self, house: HouseStyle, expected_plots: int) -> None:
        self._house = house
        worth = 0 if current_process().daemon else expected_plots // PLOTS_FOR_A_WORKER
        self._workers = min(cores() - 1, worth)
        if self._workers:
            from joblib.externals.loky import ProcessPoolExecutor

            # Unlike the standard library's pool, it neither forks nor runs the user's script again.
            self._pool = ProcessPoolExecutor(
                self._workers,
                timeout=120,  # so that a worker ends even if the command is killed
                initializer=signal.signal,
                initargs=(signal.SIGINT, signal.SIG_IGN),
                env={"PYTHONSAFEPATH": "1"},  # a user's random.py is not Python's
            )
            for _ in range(self._workers):
                self._pool.submit(_load_modules)

    def files(self, plots: Sequence[Plot]) -> Iterator[Files]:
        """Yield the files of each plot, in any order. What a worker fails to draw is drawn here."""
        sent: dict[Future[Files], Plot] = {}
        for plot in sorted(plots, key=lambda plot: -len(plot.figure.axes)):  # the slowest first
            if sum(not future.done() for future in sent) < 2 * self._workers:
                with suppress(BrokenExecutor):
                    figure = pickle.dumps(plot.figure)
                    sent[self._pool.submit(_unpickled, plot.name, figure, self._house)] = plot
                    continue
            yield plot_files(plot.name, plot.figure)
        for future, plot in sent.items():
            yield plot_files(plot.name, plot.figure) if future.exception() else future.result()

    def close(self) -> None:
        if self._workers:
            self._pool.shutdown(kill_workers=True)


def _load_modules() -> None:
    """Do nothing. To call this, a worker must import this module, and so Matplotlib."""


def _unpickled(name: str, figure: bytes, house: HouseStyle) -> Files:
    with in_style(house):
        return plot_files(name, pickle.loads(figure))


def plot_files(name: str, figure: Figure) -> Files:
    return figure_files(figure, f"figures/{name}", ("pdf", "png"))
