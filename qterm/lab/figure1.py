"""`qterm figure1`: the paper's Figure 1, in which α̃ tends to 1/λ_n under MG and Dai–Yang."""

import argparse
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.sparse import diags_array

import qterm
from qterm.arrays import Vector
from qterm.errors import InputError
from qterm.lab.report import style
from qterm.lab.report.comparison import Method
from qterm.methods import MG, DaiYang
from qterm.problems.spectra import spectrum


def gradients(
    eigenvalues: Vector, g0: Vector, rule: qterm.Rule, iterations: int, rtol: float = 0.0
) -> NDArray[np.float64]:
    """The solver's gradients g_0, g_1, ... as rows, for a diagonal A and b = 0."""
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
    """c0 to c4 of a gradient, or of each row."""
    return g**2 @ np.vander(eigenvalues, 5, increasing=True)


def errors(rule: qterm.Rule, n: int, iterations: int, seed: int) -> Vector:
    """|α̃_k − 1/λ_n| for k = 0, 1, ..., from x0 = (1, ..., 1)."""
    eigenvalues = spectrum("set1", n, n, np.random.default_rng(seed))
    # Gradients recomputed from x are noise below this tolerance.
    rows = gradients(eigenvalues, eigenvalues, rule, iterations, rtol=1e-10)
    return abs(
        np.array([qterm.stepsizes.alpha_tilde(*c) for c in moments(eigenvalues, rows)]) - 1 / n
    )


def draw(n: int, iterations: int, seed: int) -> Figure:
    figure = style.new_figure(height=3.0, width=4.4)
    axes = figure.subplots()
    for rule in (MG(), DaiYang()):
        method = Method(rule.name, swept=(), precond="none")
        look = style.styles_for([method])[method]
        axes.semilogy(errors(rule, n, iterations, seed), label=rule.label, markevery=0.1, **look)
    axes.set(
        xlabel="Iteration $k$", ylabel=r"$|\tilde\alpha_k - 1/\lambda_n|$", xlim=(0, iterations)
    )
    axes.legend()
    return figure


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "qterm figure1",
        description="Draw the paper's Figure 1 as PDF and PNG.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--output", type=Path, default=Path("reports"), help="the folder")
    parser.add_argument("--n", type=int, default=1000, help="the size, which is also λ_n")
    parser.add_argument("--iterations", type=int, default=100, help="how many to draw")
    parser.add_argument("--seed", type=int, default=0, help="of the random spectrum")
    # key=value is how every other command takes its settings.
    options = parser.parse_args([f"--{a}" if "=" in a and a[0] != "-" else a for a in argv])
    for key, least in (("n", 3), ("iterations", 1), ("seed", 0)):
        if getattr(options, key) < least:
            raise InputError(f"{key} must be at least {least}, not {getattr(options, key)}.")

    with matplotlib.rc_context(style.RC):
        figure = draw(options.n, options.iterations, options.seed)
        for name in ("figure1.pdf", "figure1.png"):
            path = options.output.expanduser() / name
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                figure.savefig(path)
            except OSError as error:
                raise InputError(f"Cannot write {path}: {error.strerror}.") from error
            print(f"Wrote {path}")
    return 0
