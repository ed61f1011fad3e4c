"""Cone geometry, consistent subsets and the version space, against SciPy and enumeration."""

from itertools import combinations, product

import numpy as np
import pytest
from scipy.optimize import linprog, nnls
from support import contains_theta, edit_scenario

import dsg
from dsg.benchmarks.planning import generate_random_history
from leader.optimistic.cone import compute_enclosing_rays, find_irredundant_half_spaces, project_onto_cone
from leader.optimistic.features import get_feature_space
from leader.optimistic.version_space import (
    MAX_OBSERVATION_COUNT,
    VersionSpace,
    find_interior_point,
    find_max_consistent_subset,
)


def generate_random_cone(rng, count, d, has_integer_normals=False):
    normals = rng.integers(-1, 2, (count, d)) + 0.0 if has_integer_normals else rng.normal(size=(count, d))
    normals = normals[normals.any(axis=1)]
    return normals * np.sign(normals @ rng.normal(size=d))[:, None] / np.linalg.norm(normals, axis=1, keepdims=True)


def test_projection_matches_scipy_nnls():
    rng = np.random.default_rng(0)
    for trial in range(500):
        d = rng.integers(2, 9)
        normals = generate_random_cone(rng, 30, d, trial % 2)
        point = rng.normal(size=d)
        projection = np.empty(d)
        project_onto_cone(point, normals, projection, np.empty(len(normals)))
        assert projection == pytest.approx(point + normals.T @ nnls(normals.T, -point)[0], abs=1e-8)


@pytest.mark.parametrize("has_integer_normals", [False, True])
def test_extreme_rays_match_enumeration(has_integer_normals):
    rng = np.random.default_rng(1)
    for _ in range(40):
        normals = generate_random_cone(rng, 12, 4, has_integer_normals)
        edges = [
            np.linalg.svd(triple)[2][-1] for triple in combinations(normals, 3) if np.linalg.matrix_rank(triple) == 3
        ]
        expected = np.array([ray for edge in edges for ray in (edge, -edge) if (normals @ ray >= -1e-10).all()])
        distances = np.linalg.norm(compute_enclosing_rays(normals)[:, None] - expected, axis=2)
        assert distances.min(axis=0).max() < 1e-8 and distances.min(axis=1).max() < 1e-8


def test_irredundant_half_spaces_match_linear_programs():
    normals = generate_random_cone(np.random.default_rng(2), 40, 4)
    expected = [
        linprog(row, -np.delete(normals, i, 0), np.zeros(39), bounds=(-1, 1)).fun < -1e-7
        for i, row in enumerate(normals)
    ]
    assert find_irredundant_half_spaces(normals, 1e-9).tolist() == expected


def test_max_consistent_subset_matches_grid_search():
    angles = np.linspace(0, 2 * np.pi, 100_000)
    for seed in range(15):
        scenario = dsg.load(f"random:layers=1,p=2,seed={seed}")
        history = generate_random_history(scenario, 25, seed, noise=0.3)
        blocks = get_feature_space(scenario.game).compute_half_spaces(history.strategies, history.responses)
        expected_count = (blocks @ [np.cos(angles), np.sin(angles)] >= 0).all(axis=1).sum(axis=0).max()
        assert find_max_consistent_subset(blocks, history.tie_break_losers).sum() == expected_count


def test_max_consistent_subset_with_duplicates_and_ties_matches_enumeration():
    rng = np.random.default_rng(0)
    for trial in range(25):
        game = dsg.from_arrays([np.zeros((1, 2, 3))], [], rng.integers(-2, 3, (2, 3, 2 + trial % 2))).game
        blocks = get_feature_space(game).compute_half_spaces(
            np.repeat([[1.0, 0], [0.5, 0.5]], 3, axis=0), [0, 1, 2] * 2
        )
        strict = np.tile(np.tri(3, k=-1, dtype=bool), (2, 1))
        counts = rng.integers(1, 9, 6)
        expected_count = max(
            counts[kept].sum()
            for kept in map(np.array, product([False, True], repeat=6))
            if find_interior_point(blocks[kept].reshape(-1, blocks.shape[2]), strict[kept].ravel()) is not None
        )
        rows = rng.permutation(np.repeat(np.arange(6), counts))
        assert find_max_consistent_subset(blocks[rows], strict[rows]).sum() == expected_count, trial


@pytest.mark.parametrize("seed", range(5))
def test_conflicting_responses_to_one_commitment_keep_most_frequent_extreme(seed):
    scenario = dsg.from_arrays([-np.eye(4)[None]], [], np.stack([(1 - np.eye(4)) * [9, 6, 5, 2], -np.eye(4)], axis=2))
    game = scenario.game
    responses = np.random.default_rng(seed).permutation(np.repeat(game.follower_actions, [7, 4, 5, 2])).tolist()
    plan = dsg.plan(
        scenario, {name: [0.25] * 18 for name in game.leader_actions} | {"response": responses}, learner="optimistic"
    )
    assert plan["contradictions"] == 11 and plan["best_case"]
    best_case_warning, rejection_warning, commitment_warning = plan["warnings"]
    assert (
        "--learner posterior" in best_case_warning
        and "11 of the 18 rows" in rejection_warning
        and "only one commitment" in commitment_warning
    )


def update_from_history(scenario, history):
    space = VersionSpace(get_feature_space(scenario.game))
    observations = enumerate(zip(history.strategies.tolist(), history.responses.tolist(), strict=True), 1)
    return space, [seq for seq, (x, b) in observations if space.update(seq, tuple(x), range(4), b)]


@pytest.mark.parametrize("outlier_seq", [1, 40, 80])
def test_single_outlier_is_the_only_rejected_observation(outlier_seq):
    scenario = dsg.load("random:layers=1,seed=3")
    history = generate_random_history(scenario, 80, 0)
    history.responses[outlier_seq - 1] = (
        history.strategies[outlier_seq - 1] @ (scenario.game.features @ scenario.theta)
    ).argmin()
    space, contradictions = update_from_history(scenario, history)
    assert contradictions and contains_theta(space, scenario.theta)
    assert space.belief().disbelieved == [outlier_seq]


def test_different_responses_contradict_unless_tie_breaking_differs():
    game = dsg.load("random:layers=1,m=2").game
    x = (0.25,) * 4
    for second_prefer, contradicts in (((0, 1), True), ((1, 0), False)):
        space = VersionSpace(get_feature_space(game))
        assert not space.update(1, x, (0, 1), 0)
        assert space.update(2, x, second_prefer, 1) == contradicts


def test_memory_is_bounded_and_intervals_contain_true_theta():
    scenario = dsg.load("random:layers=1")
    space, contradictions = update_from_history(scenario, generate_random_history(scenario, 3000, 0))
    belief = space.belief()
    assert not contradictions and len(space.normals) < 30 and len(space._observations) < MAX_OBSERVATION_COUNT + 30
    assert (belief.low <= scenario.theta).all() and (scenario.theta <= belief.high).all()
    assert np.degrees(np.arccos(scenario.theta @ belief.theta)) <= belief.spread_degrees < 3


def test_commitments_on_ties_cause_no_contradiction():
    for seed in range(150):
        scenario = dsg.load(f"random:layers=1-2-4,n=5,m=3,p={2 + seed % 2},seed={seed}")
        features = scenario.game.features * [1, 1e-3, 1e-6][: 2 + seed % 2]
        scenario = edit_scenario(scenario, features=features.tolist())
        space = VersionSpace(get_feature_space(scenario.game))
        for step in dsg.run(scenario, "hindsight", episodes=10).steps:
            assert not space.update(step.seq, step.strategy, step.prefer, step.response), seed
        assert contains_theta(space, scenario.theta)


@pytest.mark.parametrize(("prefer", "expected_fits"), [((0, 1), True), ((1, 0), False)])
def test_rare_contradictions_are_a_misfit_only_if_responses_are_worst_for_leader(prefer, expected_fits):
    space = VersionSpace(get_feature_space(dsg.load("random:layers=1,m=2").game))
    responses = [1 if seq in (50, 100, 150) else 0 for seq in range(1, 201)]
    contradictions = [space.update(seq, (0.25,) * 4, prefer, b) for seq, b in enumerate(responses, 1)]
    assert sum(contradictions) == 3
    assert space.belief().fits is expected_fits


def test_max_consistent_subset_of_one_weight_follows_the_majority_sign():
    blocks = np.array([1.0, -1, -1, 1, -1, -1]).reshape(-1, 1, 1)
    assert (find_max_consistent_subset(blocks, np.zeros((6, 1), bool)) == (blocks.ravel() < 0)).all()


def test_rejected_step_is_still_reported_after_its_observation_is_evicted(monkeypatch):
    monkeypatch.setattr("leader.optimistic.version_space.MAX_OBSERVATION_COUNT", 8)
    game = dsg.from_arrays([np.zeros((1, 2, 2))], [], [[[1.0], [0.0]], [[2.0], [0.0]]]).game
    space = VersionSpace(get_feature_space(game))
    for seq in range(1, 30):
        assert space.update(seq, (seq / 30, 1 - seq / 30), (0, 1), int(seq == 5)) == (seq == 5)
    assert space.belief().disbelieved == [5]
