"""Another value for each constant of the solver, or the reason why it has none.

Where a value turns a rule off, that is the one tried. Otherwise it is far from the shipped one.
"""

import math
from typing import NamedTuple

# A factor that lifts a limit. Infinity would make NaN of a limit of zero, which fails a test.
HUGE = 1e30
NEVER = 10**6


class Variant(NamedTuple):
    """A constant, its other value, and the families on which that is run.

    It is named `module.NAME` within the solver, and with a leading dot from the package above.
    """

    constant: str
    value: float
    families: tuple[str, ...]


def _on(families: str, module: str, **values: float) -> list[Variant]:
    return [Variant(f"{module}.{k}", v, tuple(families.split())) for k, v in values.items()]


VARIANTS = (
    *_on("smooth absolute", "certificates", MARGIN=1e3),
    *_on("collinear absolute unbounded", "certificates", CANCELLED=1e-4),
    *_on("smooth collinear", "certificates", FLATTEST=1e-2),
    *_on("rayleigh softmax", "certificates", GRADIENT_ERRORS=0.0),
    *_on("kinks collinear", "certificates", SPARE_TANGENTS=1),
    *_on("smooth kinks", "tolerances", RESOLUTION=1.0),
    *_on("smooth factorisation", "tolerances", WARM_START=0.0),
    *_on("smooth", "tolerances", VANISHING=0.0),
    *_on("transport quadratic", "tolerances", RESOLVED=1.0),
    *_on("dose_response threshold", "evaluation.differences", AGREEMENT=HUGE, SHRINKAGE=1.0),
    *_on("smooth", "phases.bookkeeping", FORGETTING=0.0),
    *_on("smooth", "phases.perturbation", PERTURBATION=0.0),
    *_on("smooth portfolio", "phases.stopping", PATIENCE=1),
    *_on("smooth collinear", "phases.sampling", LEEWAY=3.0),
    *_on("smooth collinear", "phases.quasi_newton_descent", RESIZINGS=1),
    *_on("kinks", "phases.sampling", FAILURES=NEVER),
    *_on("valley unbounded_quadratic", "phases.ray", RETRY_GROWTH=HUGE),
    *_on("constrained", "constraints.constrained", RETURNS=0),
    *_on("kinks", "phases.bundle", SERIOUS=0.5, FACTOR=1.0, STEPS_PER_CUT=0),
    *_on("large_kinks", "phases.subgradient", ROUGH=HUGE, HANDOVER=50, HANDOVER_SHARE=2.0),
    *_on("large_kinks large_valleys", "phases.subgradient", RADIUS=1.0, PATIENCE=100),
    *_on("large_kinks", "phases.subgradient", SHORT=HUGE, FORGETTING=1.0),
    *_on("large_programs", "phases.linear_program", DENSE_STEPS=NEVER, RAY=2.0, ERROR_GROWTH=HUGE),
    *_on("large_programs", "phases.halpern", MARGIN=0.5, ADAPTATION=0.0, RESTING=1e6),
    *_on("large_programs", "constraints.equilibration", PASSES=0, POWER_ROUNDS=3, POWER_MARGIN=2.0),
    *_on(
        "constrained",
        "constraints.sqp_step",
        WEIGHT_MARGIN=10.0,
        WEIGHT_DECAY=0.0,
        WEIGHT_AGE=math.inf,
    ),
    *_on("constrained", "constraints.sqp_step", WEIGHT_EXCESS=math.inf, RUNAWAY=HUGE),
    *_on("constrained", "constraints.sqp_step", CONFLICT=HUGE, SHORTEST=0.0),
    *_on(
        "constrained", "constraints.sqp_search", TANGENTIAL=math.inf, LINEARITY=math.inf, FLAT=0.0
    ),
    *_on("constrained", "constraints.restoration", REDUCTION=0.9, FAR=HUGE),
    *_on("large_constrained", "._problem.constraint_function", PROBES=2),
    *_on(
        "large_constrained",
        "constraints.augmented_lagrangian",
        INEXACT=0.0,
        INCREASE=2.0,
        ENOUGH=0.9,
    ),
    *_on(
        "large_constrained",
        "constraints.augmented_lagrangian",
        CEILING=HUGE,
        MAX_PENALTY_EXPONENT=-2.0,
        MOST_STALLS=NEVER,
    ),
    *_on(
        "large_constrained",
        "constraints.augmented_lagrangian",
        INNER_STEPS=30,
        INNER_SHARE=1 / NEVER,
    ),
    *_on("large_constrained", "constraints.augmented_lagrangian", STAGNANT=0.1),
    *_on("fits", "hessians.gauss_newton", MISFIT=math.inf, SLOW=1 / NEVER),
    *_on("decay", "hessians.gauss_newton", EVAPORATED=0.0),
    *_on(
        "free_program quadratic",
        "subproblems.quadratic_program",
        MAX_PENALTY_EXPONENT=-0.4,
        GROWTH=2.0,
    ),
    *_on("free_program quadratic", "subproblems.quadratic_program", ENOUGH=0.9, STAGNANT=0.1),
    *_on("free_program quadratic", "subproblems.quadratic_program", INEXACT=0.5, ACCURACY=0.1),
    *_on("portfolio ellipsoid", "subproblems.linearised", FIRST_PENALTY=0.0),
    *_on("traced_portfolio traced_entropy", "subproblems.linearised", PROX_NOISE=HUGE),
    *_on("transport quadratic", "subproblems.linearised", STEPS=5, STEPS_PER_VARIABLE=0),
)

NOT_VARIED = {
    "the defaults of `tol`, which a call can change": (
        *("specification.TOL", "specification.KINK_TOL", "specification.LARGE_KINK_TOL"),
        "specification.FEASIBILITY_TOL",
    ),
    "limits on time and memory": (
        *("planning.DENSE_VARIABLES", "planning.DENSE_BFGS_VARIABLES"),
        *("planning.CONSTRAINT_ENTRIES", "planning.RESIDUAL_ENTRIES"),
        *("planning.PDHG_VARIABLES", "planning.BUNDLE_VARIABLES", "planning.RETRY_VARIABLES"),
        *("planning.TIGHT_KINK_TOL_VARIABLES", "planning.FLOAT64_VARIABLES"),
        *("evaluation.differences.MOST_VARIABLES", "host_loop.SMALL"),
        *("phases.linear_program.PERIOD", "phases.linear_program.WORK"),
    ),
    "what is reported": ("recorder._ROWS", "traced_loop._BAR_EVERY"),
    "from cuPDLPx (Lu, Peng and Yang, 2025)": (
        *("phases.halpern.SUFFICIENT", "phases.halpern.NECESSARY", "phases.halpern.LONGEST"),
    ),
    "from Powell (1978)": ("constraints.sqp_search.LEAST_CURVATURE",),
    "from Nielsen (1999)": ("hessians.gauss_newton.GROWTH",),
    "from MINPACK (Moré, 1978)": (
        *("hessians.gauss_newton.RADIUS_SLACK", "hessians.gauss_newton.DAMPING_STEPS"),
    ),
}
