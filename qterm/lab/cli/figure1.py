"""`qterm figure1`: the paper's Figure 1, in which α̃ tends to 1/λ_n under MG and Dai–Yang."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.sparse import diags_array

import qterm
from qterm.errors import InputError
from qterm.lab.analysis.samples import Variant
from qterm.lab.analysis.style import HouseStyle, read_style
from qterm.lab.cli.console import say
from qterm.lab.cli.options import Options, whole_number
from qterm.lab.report import plotting
from qterm.methods import MG, DaiYang
from qterm.problems.generated import spectrum
from qterm.support.arrays import Vector
from qterm.support.files import replacing, user_path
from qterm.support.limits import check_bytes

SETTINGS = {
    "output": ("FOLDER", "where to write (default: reports)"),
    "style": ("FILE", "a report's style file, for its width and font"),
    "n": ("N", "the size, which is also λ_n (default: 1000)"),
    "iterations": ("N", "how many to draw (default: 100)"),
    "seed": ("N", "of the random spectrum (default: 0)"),
}


def gradients(
    eigenvalues: Vector, g0: Vector, rule: qterm.Rule, iterations: int, rtol: float = 0.0
) -> NDArray[np.float64]:
    """Return the solver's gradients g_0, g_1, ... as rows, for a diagonal A and b = 0."""
    rows = [g0]
    qterm.solve(
        diags_array(eigenvalues),
        np.zeros_like(g0),
        g0 / eigenvalues,
        method=rule,
        rtol=rtol,
        maxiter=iterations,
        callback=lambda x: rows.append(eigenvalues * x),
    )
    return np.array(rows)


def moments(eigenvalues: Vector, g: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the moments c0 to c4 of a gradient, or of each row."""
    return g**2 @ np.vander(eigenvalues, 5, increasing=True)


def errors(rule: qterm.Rule, n: int, iterations: int, seed: int) -> Vector:
    """Return |α̃_k − 1/λ_n| for k = 0, 1, ..., from x0 = (1, ..., 1)."""
    eigenvalues = spectrum("set1", n, n, np.random.default_rng(seed))
    # Gradients recomputed from x are noise below this tolerance.
    rows = gradients(eigenvalues, eigenvalues, rule, iterations, rtol=1e-10)
    return abs(
        np.array([qterm.stepsizes.alpha_tilde(*c) for c in moments(eigenvalues, rows)]) - 1 / n
    )


def draw(n: int, iterations: int, seed: int) -> Figure:
    figure = plotting.new_figure()
    axes = figure.subplots()
    for rule in (MG(), DaiYang()):
        method = Variant(rule.name, swept=(), precond="none")
        look = plotting.styles_for([[method]])[method]
        axes.semilogy(errors(rule, n, iterations, seed), label=rule.label, markevery=0.1, **look)
    axes.set(
        xlabel="Iteration $k$", ylabel=r"$|\tilde\alpha_k - 1/\lambda_n|$", xlim=(0, iterations)
    )
    axes.legend()
    return figure


def main(argv: list[str]) -> int:
    options = Options("figure1", "Draw the paper's Figure 1 as PDF and PNG.", SETTINGS).read(argv)
    n = whole_number("n", options["n"] or "1000", 3)
    iterations = whole_number("iterations", options["iterations"] or "100", 1)
    seed = whole_number("seed", options["seed"] or "0", 0)
    check_bytes(24 * n * (iterations + 1), f"Keeping {iterations:,} gradients of size {n:,}")

    house = read_style(options["style"]) if options["style"] else HouseStyle(width=4.4)
    with plotting.in_style(house):
        figure = draw(n, iterations, seed)
        for name in ("figure1.pdf", "figure1.png"):
            path = user_path(options["output"] or "reports") / name
            try:
                with replacing(path) as partial:  # so not through a link into another file
                    figure.savefig(partial, format=path.suffix[1:], dpi=300)
            except OSError as error:
                raise InputError(f"Cannot write {path}: {error.strerror}.") from error
            say(f"Wrote {path}")
    return 0
