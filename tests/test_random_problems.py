"""A seeded slice of the benchmark of statuses, whose oracles are HiGHS, Clarabel and SciPy."""

import pytest

from benchmarks.statuses import families, fits, nonlinear, problem, programs, regressions, symmetric
from benchmarks.statuses.problem import Outcome

# One family for each kind of certificate. The others take too long to compile for every run.
QUICK = (
    *(regressions.logistic, regressions.absolute, fits.decay, nonlinear.ellipsoid),
    *(programs.big_m, programs.infeasible, programs.unbounded),
)
THOROUGH = (
    *(regressions.collinear, regressions.lasso, fits.trend, fits.dose_response),
    *(programs.quadratic, programs.portfolio, nonlinear.disjoint, nonlinear.valley),
    *(nonlinear.thin_ellipsoid, regressions.close_absolute, fits.rise, fits.lifetime, fits.growth),
    *(symmetric.sharpe, symmetric.factorisation),
)
SEEDS = range(6)


def outcomes(family, float64, traced=False):
    problems = [families.problem(family, seed) for seed in SEEDS]
    return [problem.judge(p, problem.run(p, float64, traced), float64) for p in problems]


@pytest.mark.parametrize(
    ("family", "float64"),
    [
        *((family, False) for family in QUICK),
        *(pytest.param(family, True, marks=pytest.mark.thorough) for family in QUICK),
        *(pytest.param(family, False, marks=pytest.mark.thorough) for family in THOROUGH),
    ],
)
def test_a_plain_call_is_never_false_and_seldom_gives_up(family, float64):
    found = outcomes(family, float64)
    assert Outcome.FALSE not in found and found.count(Outcome.GAVE_UP) <= 1


@pytest.mark.thorough
@pytest.mark.parametrize("family", [regressions.absolute, fits.trend, programs.big_m])
def test_a_traced_call_in_float32_is_never_false(family):
    assert Outcome.FALSE not in outcomes(family, float64=False, traced=True)


@pytest.mark.thorough
def test_nearly_dependent_constraints_on_a_simplex_are_met_in_traced_float32():
    found = outcomes(nonlinear.entropy, float64=False, traced=True)
    assert Outcome.FALSE not in found and found.count(Outcome.GAVE_UP) <= 1


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "seeds", "traced"),
    [
        pytest.param(nonlinear.valley, (4, 22), True, id="rounding hides a valley's gradient"),
        pytest.param(fits.decay, (127,), True, id="a rate goes to infinity"),
        pytest.param(regressions.polynomial, SEEDS, True, id="rounding hides a valley"),
        pytest.param(nonlinear.hs56, (311,), True, id="the multipliers run away"),
        pytest.param(regressions.absolute_with_bounds, (3001, 4001), True, id="distant cuts"),
        pytest.param(symmetric.rayleigh, (37, 67), False, id="a numerator overflows"),
    ],
)
def test_a_run_at_the_limits_of_float32_is_not_false(family, seeds, traced):
    for posed in (families.problem(family, seed) for seed in seeds):
        assert problem.judge(posed, problem.run(posed, False, traced), False) is not Outcome.FALSE


@pytest.mark.parametrize("family", [regressions.absolute, programs.big_m, programs.unbounded])
def test_the_oracle_rejects_the_start(family):
    posed = families.problem(family, 0)
    claim = problem.run(posed, False)._replace(params=posed.start, status=problem.Status.CONVERGED)
    assert problem.judge(posed, claim, False) is Outcome.FALSE
