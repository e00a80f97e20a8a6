"""What a problem declares, and the names that a user's class may take for itself."""

import doctest
import subprocess
import sys
from functools import cached_property, partial
from pprint import pprint

import numpy as np
import pytest

import qterm
from qterm import problems, terms
from qterm.problems.base import traits_of

RNG = np.random.default_rng(0)


def bowl(x0=(1.0, 2.0), **more):
    return qterm.Smooth(lambda x: (x @ x, 2 * x), x0, **more)


class Ball:
    def __call__(self, x):
        return 0.0

    def prox(self, x, t):
        return x / max(1, np.linalg.norm(x))


class Bowl(qterm.Problem):
    def instance(self, rng):
        return bowl()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"L": 0}, "L must be a positive"),
        ({"mu": np.nan}, "mu must be"),
        ({"L": 1, "mu": 2}, "larger than L"),
        ({"minimum": "0"}, "minimum must be"),
        ({"term": qterm.L1}, "term must be an object"),
        ({"term": qterm.L1([1, 2, 3])}, "3 weights for the 2"),
        ({"term": Ball(), "bounds": [(0, 1)] * 2}, "a term or bounds, not both"),
    ],
)
def test_smooth_refuses_what_no_function_has(given, message):
    with pytest.raises(qterm.InputError, match=message):
        bowl(**given)


def test_a_probe_tells_every_stated_part():
    parts = [{}, {"L": 2}, {"mu": 2}, {"minimum": 2}, {"solution": [0, 0]}]
    probes = [
        bowl(**part).probe() for part in (*parts, {"term": qterm.L1()}, {"term": qterm.L1(2)})
    ]
    probes += [qterm.Quadratic([1, 2], [1, 2], solution=x).probe() for x in (None, [1, 1])]
    assert len(set(map(repr, probes))) == len(probes)


def test_a_subclass_that_makes_its_own_instances_is_of_unknown_type():
    class Larger(problems.Poisson):
        n: int = 10**5

    class Obstacle(problems.Poisson):
        def instance(self, rng):
            return super().instance(rng).within(lower=0)

    assert [traits_of(c).is_smooth for c in (Larger, Obstacle, Bowl)] == [False, None, None]
    assert Obstacle(n=4, minimum=-1).draw(RNG).minimum == -1
    assert "ROSENBR" in problems.Cutest(max_n=2, bounded=False).members()


def test_minimum_gives_f_star_of_any_function():
    assert Bowl(minimum=-1).draw(RNG).stated_minimum == -1 and Bowl().draw(RNG).minimum is None
    assert problems.Function(name="penalty1", minimum=1e-2).draw(RNG).minimum == 1e-2

    class System(qterm.Problem):
        def instance(self, rng):
            return qterm.Quadratic([1], [1])

    with pytest.raises(qterm.InputError, match="is for functions"):
        System(minimum=0).draw(RNG)


def test_a_class_keeps_its_own_minimum():
    class Parameter(qterm.Problem):
        n: int = 2
        minimum: float = 3.0

        def instance(self, rng):
            return bowl(np.full(self.n, self.minimum))

    class Computed(Bowl):
        @cached_property
        def minimum(self):
            return "mine"

    class Assigned(qterm.Problem):
        def instance(self, rng):
            self.minimum = np.zeros(2)
            return bowl()

    instance, assigned = Parameter(1, 5.0).draw(RNG), Assigned()
    assert instance.x0 == [5] and instance.minimum is None
    assert Computed().minimum == "mine" and Computed().draw(RNG).minimum is None
    assert assigned.draw(RNG).minimum is assigned.draw(RNG).minimum is None


def test_x0_and_rhs_are_a_classs_own_wherever_it_reads_them():
    def start(problem):
        return [3.0, 3.0] if problem.x0 == "ones" else None

    class InHelper(qterm.Problem):
        x0: str = "ones"

        def instance(self, rng):
            return bowl(start(self))

    class InCheck(Bowl):
        x0: str = "ones"

        def check(self):
            self.start = start(self)

    class InFunction(qterm.Problem):
        rhs: str = "sin"

        def instance(self, rng):
            return qterm.Smooth(lambda x: (getattr(np, self.rhs)(x[0]), x), [1.0])

    class Unread(Bowl):
        x0: str = "ones"

    assert InHelper().draw(RNG).x0.tolist() == [3, 3] and InCheck().draw(RNG).x0.tolist() == [1, 2]
    assert InFunction().inputs == {} and InFunction().draw(RNG).fun(np.zeros(1))[0] == 0
    unread = Unread()
    assert unread.x0 == "ones" and unread.draw(RNG).x0.tolist() == [1, 1]
    with pytest.raises(qterm.InputError, match=r"no file start\.txt"):
        Unread(x0="start.txt").draw(RNG)


@pytest.mark.parametrize(
    "public", [*problems.KINDS.values(), qterm.Problem, qterm.Quadratic, qterm.Smooth, terms.L1]
)
def test_a_docstrings_example_runs(public):
    names = vars(sys.modules[public.__module__]).copy()
    test = doctest.DocTestParser().get_doctest(public.__doc__, names, public.__name__, None, 0)
    assert test.examples and doctest.DocTestRunner().run(test).failed == 0


def test_drawing_a_generated_problem_loads_no_reader():
    program = (
        "import sys, numpy, qterm.problems as p; p.Spectrum().draw(numpy.random.default_rng(0));"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    heavy = {"qterm.problems.files.text", "scipy.sparse.linalg", "h5py", "pandas"}
    assert "qterm.problems.base" in loaded and not heavy & set(loaded)


def test_an_instance_keeps_its_measures():
    system = qterm.Quadratic([1.0, 4.0], [1.0, 2.0], measures={"first": lambda x: x[0]})
    assert system.within(0, 1).measures["first"](np.array([3.0, 5.0])) == 3
    assert qterm.Smooth(lambda x: (x @ x, 2 * x), [1.0]).measures == {}


@pytest.mark.parametrize(
    ("measures", "cause"),
    [([sum], "must be a dict"), ({"test error": sum}, "letters"), ({"gap": 1.0}, "function of x")],
)
def test_measures_are_functions_with_plain_names(measures, cause):
    with pytest.raises(qterm.InputError, match=cause):
        qterm.Quadratic([1.0], [1.0], measures=measures)
    with pytest.raises(qterm.InputError, match=cause):
        qterm.Smooth(sum, [1.0], measures=measures)


def test_a_probe_tells_measures_apart():
    for make in (bowl, lambda **more: qterm.Quadratic([1, 2], [1, 2], **more)):
        probes = [make(measures=given).probe() for given in (None, {"m": np.sum}, {"m": np.max})]
        assert len(set(map(repr, probes))) == 3


@pytest.mark.parametrize("show", [print, repr, "{}".format, partial(pprint, width=1)])
def test_printing_a_problem_does_not_change_its_start(show):
    class Talkative(qterm.Problem):
        x0: str = "ones"

        def instance(self, rng):
            show(self)
            return bowl()

    assert Talkative().draw(RNG).x0.tolist() == [1, 1]


def test_a_class_may_say_whose_keys_they_are():
    class Reads(qterm.Problem, own_keys=[]):
        x0: str = "ones"

        def instance(self, rng):
            print(self.x0)
            return bowl()

    class Own(Bowl, own_keys=["x0"]):
        x0: str = "ones"

    class Heir(Own):
        x0: str = "zero"

    class Number(Bowl, own_keys=[]):
        x0: float = 0.0

    starts = [problem().draw(RNG).x0.tolist() for problem in (Reads, Own, Heir, Number)]
    assert starts == [[1, 1], [1, 2], [1, 2], [0, 0]]
    with pytest.raises(qterm.InputError, match="only x0 and rhs"):
        type("Wrong", (Bowl,), {}, own_keys=["n"])


def test_a_number_is_a_constant_vector(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert Bowl(x0=10).draw(RNG).x0.tolist() == [10, 10]
    system = problems.Spectrum(n=2, x0="-1.5e-3", rhs=2).draw(RNG)
    assert system.x0.tolist() == [-0.0015] * 2 and system.b.tolist() == [2, 2]
    np.savetxt("10", [3.0, 4.0])
    assert Bowl(x0=10).draw(RNG).x0.tolist() == [3, 4]
    with pytest.raises(qterm.InputError, match="x0 is not finite"):
        Bowl(x0="1e999").draw(RNG)
