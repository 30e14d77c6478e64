"""Many starts on few knots, and ever fewer of them refined on all knots."""

from cbo_plan.search.state import Search
from cbo_plan.strategies import whole

COARSE_KNOTS = 6
PLANS_FOR_A_START = 2000  # of the whole budget
ROUNDS, THINNING = 4, 6  # each round has an equal share of the budget, and so many times fewer starts


def coarse_to_fine(search: Search) -> None:
    search.stage, plans = "coarse to fine", whole.plans_for_a_run(search)
    starts = max(2, plans // PLANS_FOR_A_START)
    stages = [{"share": 1, "starts": starts, "population": 16, "knots": COARSE_KNOTS, "scatter": 1.0}]
    for turn in range(1, ROUNDS):
        runs = max(1, starts // THINNING**turn)
        stages.append(
            {"share": 1, "starts": runs, "population": 16 * 2**turn, "sigma": 0.5**turn, "diverse": True}
        )
    settings = search.options.settings | {"stages": stages}
    whole.run(
        search,
        whole.make_optimizer(search, search.x0, search.sigma0, plans, search.new_seed(), settings),
        plans,
    )
