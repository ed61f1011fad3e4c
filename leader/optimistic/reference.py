"""The paper's learner as printed: Fig. 2 and Algorithm 1, with the program P_ε on Gurobi.

Lauffer, Ghasemi, Hashemi, Savas and Topcu, "No-Regret Learning in Dynamic Stackelberg Games". There is no cache,
no time limit and no recovery from a contradiction. The fast planner is tested against this module.

    s, a, b   a state, one of n leader actions, and one of m follower actions (responses)
    x         a mixed strategy, shape (n,)
    theta     the follower's weights θ, shape (p,)
    M         the feature matrices M_b, shape (m, n, p)
    Theta     the version space Θ = {θ: ‖θ‖ = 1, Theta @ θ ≥ 0}, as its half-space normals, shape (k, p)
    pi, V     the policy π_t, shape (S, n), and its optimistic values, shape (S,)
"""

from collections.abc import Callable, Iterator
from math import inf

import gurobipy as gp
import numpy as np

from scenarios.arrays import Bools, Floats
from scenarios.model.tabular import Game

GUROBI_PARAMETERS = {"OutputFlag": 0, "Threads": 1, "NonConvex": 2, "MIPGap": 0.0, "MIPGapAbs": 1e-5}


def run_learning_scheme(
    game: Game, respond: Callable[[Floats], int], T: int, epsilon: float, rng: np.random.Generator
) -> Iterator[tuple[int, Floats, int, float]]:
    """Play T episodes (Fig. 2).

    Args:
        game: The dynamic Stackelberg game, without the follower's θ.
        respond: The follower, which maps a mixed strategy to a response.
        T: The number of episodes.
        epsilon: The margin ε, in the units of `compute_feature_matrices`.
        rng: The source of the leader's actions and of the transitions.

    Yields:
        The state s, strategy x, response b and reward r(s, a, b) of each step.
    """
    M = compute_feature_matrices(game)
    Theta = np.empty((0, M.shape[2]))
    for _episode in range(T):
        pi, _ = get_policy(game, M, Theta, epsilon)
        s = 0
        for _step in range(game.horizon):
            x = pi[s]
            b = respond(x)
            Theta = update_version_space(M, x, b, Theta)
            a = int(rng.choice(len(x), p=x))
            yield s, x, b, float(game.rewards[s, a, b])
            next_states, probabilities = game.successors(s, a, b)
            if next_states:
                s = int(rng.choice(next_states, p=probabilities))


def compute_feature_matrices(game: Game) -> Floats:
    """Return M, scaled so that the largest operator norm of any M_b − M_b′ is 1 (Proposition 1)."""
    M = game.features.transpose(1, 0, 2)
    largest_norm = np.linalg.norm(M[:, None] - M, ord=2, axis=(2, 3)).max()
    return M / float(largest_norm)


def get_policy(game: Game, M: Floats, Theta: Floats, epsilon: float) -> tuple[Floats, Floats]:
    """Return the optimistic ε-conservative policy pi and its values V (GetPolicy of Algorithm 1).

    Raises:
        ValueError: In some state no response can lead the others by `epsilon`.
    """
    m, n, _ = M.shape
    pi = np.zeros((len(game.states), n))
    V = np.zeros(len(game.states))
    with gp.Env(params=GUROBI_PARAMETERS) as environment:
        for layer in reversed(game.layers):
            for s in layer:
                Q = compute_action_values(game, s, V)
                solutions = [
                    solve_program(environment, M, Theta, epsilon, game.available[s], Q[:, b], b) for b in range(m)
                ]
                V[s], pi[s] = max(solutions, key=lambda solution: solution[0])
                if V[s] == -inf:
                    raise ValueError(f"no response has a margin of epsilon={epsilon} in state {game.states[s]!r}")
    return pi, V


def update_version_space(M: Floats, x: Floats, b: int, Theta: Floats) -> Floats:
    """Return Θ ∩ {θ: xᵀ(M_b − M_b′)θ ≥ 0 for all b′} (Update of Algorithm 1)."""
    normals = x @ (M[b] - np.delete(M, b, axis=0))
    return np.vstack([Theta, normals])


def compute_action_values(game: Game, s: int, V: Floats) -> Floats:
    """Return Q[a, b] = r(s, a, b) + Σ P(s, a, b, s′)·V(s′), shape (n, m)."""
    Q: Floats = game.rewards[s].copy()
    for a, b in np.ndindex(Q.shape):
        next_states, probabilities = game.successors(s, a, b)
        Q[a, b] += V[next_states] @ probabilities
    return Q


def solve_program(
    environment: gp.Env, M: Floats, Theta: Floats, epsilon: float, available: Bools, Q_b: Floats, b: int
) -> tuple[float, Floats]:
    """Solve the nonconvex program P_ε for one state and one response b.

    The sphere ‖θ‖ = 1 is relaxed to the ball. That changes no optimum, because scaling a feasible θ up to unit
    length keeps it in the cone and only increases its margins.

    Args:
        environment: The Gurobi environment.
        M: The feature matrices.
        Theta: The version space.
        epsilon: The margin ε, above 0.
        available: The state's leader actions A(s), as a mask of shape (n,).
        Q_b: The value of each leader action under response b, shape (n,).
        b: The response that x must induce.

    Returns:
        The optimal value and x, or −∞ and zeros if the program is infeasible.
    """
    _, n, p = M.shape
    with gp.Model(env=environment) as model:
        x = model.addMVar(n, ub=available.astype(float))
        theta = model.addMVar(p, lb=-1.0, ub=1.0)
        model.setObjective(x @ Q_b, gp.GRB.MAXIMIZE)
        model.addConstr(x.sum() == 1)  # x ∈ Δ(A(s))
        model.addConstr(theta @ theta <= 1)  # θ ∈ Θ
        for normal in Theta:
            model.addConstr(theta @ normal >= 0)
        for difference in M[b] - np.delete(M, b, axis=0):
            model.addConstr(x @ difference @ theta >= epsilon)  # xᵀ(M_b − M_b′)θ ≥ ε
        model.optimize()
        if not model.SolCount:
            return -inf, np.zeros(n)
        strategy = np.maximum(x.X, 0.0)  # Gurobi satisfies bounds only to its feasibility tolerance.
        return model.ObjVal, strategy / strategy.sum()
