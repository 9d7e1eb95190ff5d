"""How a fit ended, as a number and in words."""

import enum


class Status(enum.IntEnum):
    """The values of `Solution.status`. The first two count as success."""

    SOLVED = 0
    SOLVED_TO_ROUNDING = 1
    ITERATION_LIMIT = 2
    STALLED = 3
    ILL_CONDITIONED = 4
    NON_FINITE = 5
    NEGATIVE_WEIGHT = 6


MESSAGES = {
    Status.SOLVED: "Solved: the gap between beta and the lower bound is closed.",
    Status.SOLVED_TO_ROUNDING: (
        "Solved as far as rounding allows: A is ill-conditioned, so evaluating the residual costs "
        "more than tol. For more digits, centre the variables or use a better-conditioned basis."
    ),
    Status.ITERATION_LIMIT: (
        "The iteration limit was reached before the gap closed. x is the best so far, and the "
        "optimum lies between lower_bound and beta. Raise max_iter or loosen tol."
    ),
    Status.STALLED: (
        "The method stopped making progress before the gap closed. x is the best so far, and the "
        "optimum lies between lower_bound and beta. Use method='auto' and float64, or loosen tol."
    ),
    Status.ILL_CONDITIONED: (
        "The columns are too close to dependent for this method and precision, so no fit could "
        "be certified. Use float64, drop nearly dependent columns, or use a better-conditioned "
        "basis."
    ),
    Status.NON_FINITE: (
        "The data or the weights hold NaN or inf. Remove those rows, or give them weight 0."
    ),
    Status.NEGATIVE_WEIGHT: "There is a negative weight. Each of the weights must be 0 or more.",
}
