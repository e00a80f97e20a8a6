"""Every operator of PyProximal is tried as a term, and the guide lists each under its outcome."""

import re
import warnings
from pathlib import Path

import numpy as np
import pylops
import pyproximal as px
import pytest
from smooth.functions import term_value

import qterm

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

GUIDE = (Path(__file__).parents[2] / "docs/guides/terms.md").read_text("utf-8")
ROWS = re.findall(r"^\| [A-Z].*? \| (`.*) \|$", GUIDE.split("## PyProximal")[1], re.MULTILINE)
SOUND, INEXACT, AT_ODDS = (re.findall(r"`(\w+)`", row) for row in ROWS)
N, SHAPE = 12, (4, 3)
RNG = np.random.default_rng(11)
X = RNG.normal(size=(30, N))
Y = X @ RNG.normal(size=N) + 0.3 * RNG.normal(size=30)
B, C = RNG.normal(size=(3, N)), RNG.normal(size=N)
Q = np.linalg.qr(RNG.normal(size=(N, N)))[0]


class Ridge(px.Nonlinear):
    def fun(self, x):
        return x @ x / 2

    def grad(self, x):
        return x

    def optimize(self):
        return self.y / (1 + self.tau)


ARGUMENTS = {
    "AffineSet": (pylops.MatrixMult(B), C[:3], 20),
    "Box": (-0.5, 0.5),
    "ETP": (0.3,),
    "Euclidean": (0.3,),
    "EuclideanBall": (0.1, 1.0),
    "Geman": (0.3,),
    "GenericIntersectionProx": ([px.projection.BoxProj(-0.5, 0.5), px.EuclideanBall(0, 1.0).ball],),
    "HalfSpace": (C, -3.0),
    "Hankel": (SHAPE,),
    "Huber": (0.5,),
    "HuberCircular": (0.5,),
    "Intersection": (4, 3, 0.5),
    "L0": (0.3,),
    "L01Ball": (3, 2),
    "L0Ball": (4,),
    "L10Ball": (3, 2),
    "L1": (0.3,),
    "L1Ball": (N, 2.0),
    "L2": (pylops.MatrixMult(B), C[:3]),
    "L21": (3, 0.3),
    "L21_plus_L1": (0.3,),
    "L2Convolve": (np.array([1.0, 0.5]), C, N),
    "Log": (0.3,),
    "Log1": (0.3, 0.5),
    "Nonlinear": (np.zeros(N),),
    "Nuclear": (SHAPE, 0.3),
    "NuclearBall": (SHAPE, 2.0),
    "Orthogonal": (px.L1(0.3), pylops.MatrixMult(Q)),
    "Quadratic": (pylops.MatrixMult(B.T @ B), C),
    "QuadraticEnvelopeCard": (0.1,),
    "QuadraticEnvelopeCardIndicator": (4,),
    "QuadraticEnvelopeRankL2": (SHAPE, 2, C.reshape(SHAPE)),
    "RED": (lambda x, sigma: (x + x.mean()) / 2, (N,)),
    "RelaxedMumfordShah": (0.3, 0.3),
    "SCAD": (0.3,),
    "Simplex": (N, 1.0),
    "SingularValuePenalty": (SHAPE, px.Log(0.3)),
    "Sum": ([px.L1(0.2), px.Euclidean(0.2)],),
    "TV": ((N,), 0.3),
    "VStack": ([px.L1(0.3), px.Euclidean(0.3)], [6, 6]),
}


def squares(w):
    r = X @ w - Y
    return r @ r / 60, X.T @ r / 30


def operator(name, **options):
    return (Ridge if name == "Nonlinear" else getattr(px, name))(*ARGUMENTS[name], **options)


def outcome(term, method, gtol=1e-6):
    """Return "works" at a point that none nearby beats, or "is named" if qterm blames the term."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = qterm.minimize(squares, np.zeros(N), jac=True, term=term, method=method, gtol=gtol)
        if "term.prox" in result.message:
            return "is named"
        assert result.success, result.message
        for move in 1e-3 * np.random.default_rng(0).normal(size=(10, N)):
            for step in (1e-9, 1e-2):
                near = np.real(term.prox(result.x + move - step * result.jac, step))
                assert squares(near)[0] + term_value(term, near) > result.fun - 1e-6
    return "works"


def test_the_guide_lists_every_operator():
    assert sorted(SOUND + INEXACT + AT_ODDS) == sorted(px.proximal.__all__) == sorted(ARGUMENTS)


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_operator_works(name):
    assert [outcome(operator(name), method) for method in (None, "lbfgs")] == ["works"] * 2


@pytest.mark.parametrize("name", INEXACT)
def test_an_iterative_operator_is_named_until_it_is_made_exact(name):
    if name == "TV":
        rough, exact, gtol = {"niter": 2}, {"niter": 200, "rtol": 1e-12}, 1e-4
    else:
        rough, exact, gtol = {"xtol": 1e-3}, {"xtol": 1e-12}, 1e-6
    assert outcome(operator(name, **rough), None) == "is named"
    assert outcome(operator(name, **exact), None, gtol) == "works"


@pytest.mark.parametrize("name", AT_ODDS)
def test_an_operator_at_odds_with_its_value_is_named(name):
    assert outcome(operator(name), None) == "is named"


def test_a_sum_with_an_indicator_is_the_bounded_lasso():
    term = px.Sum([px.L1(0.1), px.Box(-0.5, 0.5)])
    ours = qterm.minimize(squares, C, jac=True, term=qterm.L1(0.1), bounds=[(-0.5, 0.5)] * N)
    assert qterm.minimize(squares, C, jac=True, term=term).fun == pytest.approx(ours.fun)


@pytest.mark.parametrize("method", ["gd", "fista", "adproxgd", "lbfgs", None])
def test_a_rough_projection_meets_a_loose_tolerance(method):
    options = {"method": method, "gtol": 1e-3} | ({"L": 3.0} if method else {})
    result = qterm.minimize(squares, C, jac=True, term=operator("NuclearBall"), **options)
    assert result.success and np.linalg.norm(result.x.reshape(SHAPE), "nuc") == pytest.approx(
        2, 1e-4
    )


@pytest.mark.parametrize("method", [None, "lbfgs"])
def test_a_terms_own_exception_propagates(method):
    with pytest.raises(ValueError, match="argmax"):  # it cannot take a rank of 1
        term = px.QuadraticEnvelopeRankL2(SHAPE, 1, C.reshape(SHAPE))
        qterm.minimize(squares, np.zeros(N), jac=True, term=term, method=method)
