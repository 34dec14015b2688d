"""The policy's rules, one at a time, on made-up sums."""

import numpy as np
import pytest

from palmjax import Status
from palmjax.solver.loop import policy
from palmjax.solver.loop.acceleration import Opening
from palmjax.solver.loop.kernel import Outset, Sums
from palmjax.solver.tuning.bracket import Bracket, Trial

NO = np.False_
LIMITS = policy.Limits(np.float32(1e-4), np.int32(1000), NO, 10, Opening(2, 4, 10, 1.3, 0))
ORDINARY = Sums(
    0.1,
    0,
    0,
    1,
    tau=1,
    dx=1,
    dAx=0.5,
    primal_step=1,
    dual_step=4,
    primal_travel=1,
    dual_travel=4,
    x_size=10,
    y_size=10,
)


def decide(iterations=500, first_step=2.0, least_error=np.inf, **sums):
    """A check after the opening, in a young epoch, with β = 4 at its balance."""
    state = policy.first_state(Outset(np.float32(4), NO, NO, np.float32(0), np.float32(2)), LIMITS, False, 0)
    epoch = policy.Epoch(np.int32(10), np.float32(first_step), np.float32(first_step))
    state = state._replace(
        iterations=np.int32(iterations), epoch=epoch, tau=np.float32(1), safe_tau=np.float32(1)
    )
    state = state._replace(least_error=np.float32(least_error))
    chunk = policy.next_chunk(state, LIMITS)
    given = Sums(*np.float32(ORDINARY._replace(**sums)))
    return policy.decide(state, chunk.steps, given._replace(infeasible=given.infeasible > 0), LIMITS)


def test_an_ordinary_check_changes_nothing():
    state = decide()
    assert (state.status, state.beta, state.tau) == (policy.RUNNING, 4, 1)
    assert (state.epoch.steps, state.best_at) == (20, 510)


def test_a_restart_moves_beta_half_way_to_its_balance_in_logarithm():
    state = decide(first_step=100, dual_travel=16)
    assert state.epoch.steps == 0
    assert state.beta == pytest.approx(8, rel=1e-3)


def test_a_burst_raises_beta_although_x_travelled_far():
    assert decide(first_step=0.01, primal_travel=100).beta == 40


def test_a_step_that_shows_a_larger_norm_shortens_tau():
    state = decide(dAx=2)
    assert state.epoch.steps == 0
    assert 0.9 < state.tau * 2**2 < 1


def test_rounding_that_holds_the_gap_open_halves_beta():
    assert decide(primal_step=1e-6, dual_step=1e-6).beta == 2


@pytest.mark.parametrize(("travel", "status"), [(2e-3, Status.STALLED), (2e-2, policy.RUNNING)])
def test_a_solve_has_not_stalled_while_x_moves_one_way(travel, status):
    """The epoch has 20 steps, which are short only beside the rounding error of a large multiplier."""
    short = {"primal_step": 1e-3, "dual_step": 0, "y_size": 1e4, "violation": 0.1}
    assert decide(least_error=0.1, primal_travel=travel, **short).status == status


@pytest.mark.parametrize(
    ("status", "sums"),
    [
        (Status.CONVERGED, {"gap": 1e-5}),
        (Status.ITERATION_LIMIT, {"gap": 1e-5, "violation": 1e-3}),
        (Status.INFEASIBLE, {"violation": 1, "infeasible": 1}),
        (Status.NON_FINITE, {"gap": 1e-5, "dual_step": np.nan}),
        (Status.NON_FINITE, {"gap": np.nan}),
    ],
)
def test_the_last_check_names_why_it_ends(status, sums):
    state = decide(iterations=995, **sums)
    assert (state.status, state.iterations) == (status, 1000)


@pytest.mark.parametrize("optimum", [-6.0, -1.0, 2.0])
def test_the_search_finds_the_bottom_of_a_parabola(optimum):
    bracket, log_mu, trials = Bracket.empty(np.float64(0)), np.float64(0), 0
    with np.errstate(all="ignore"):
        while np.isfinite(log_mu):
            bracket, _ = bracket.with_trial(Trial(log_mu, 1 + (log_mu - optimum) ** 2, np.float64(0)))
            log_mu, trials = bracket.next_log_mu(np.float64(optimum + 0.5)), trials + 1
        assert bracket.vertex() == pytest.approx(optimum, abs=0.02)
    assert trials <= 7
