"""Each piece of `auto` and `auto_mirror_prox`, alone, on numbers that can be checked on paper."""

import jax.numpy as jnp
import numpy as np
import pytest

from optax_universal import domains as d
from optax_universal.methods import auto, auto_mirror_prox
from optax_universal.methods.auto import (
    measures,
    noise_probe,
    preconditioner,
    restart,
    spike_guard,
    step_size,
)
from optax_universal.methods.auto_mirror_prox import blocks, guards
from optax_universal.methods.auto_mirror_prox import restart as game_restart
from optax_universal.methods.auto_mirror_prox import step_size as game_step
from tests.common import assert_close

AUTO = auto.Auto(None)


def changed(record, /, **fields):
    arrays = {k: jnp.asarray(v, getattr(record, k).dtype) for k, v in fields.items()}
    return record._replace(**arrays)


def iterates(**fields):
    return changed(AUTO.init(jnp.zeros(2)), **fields)


def step_measures(step_length=1.0, distance=1.0, uphill_cosine=0.0, displacement_cosine=0.0):
    return measures.StepMeasures(
        *jnp.array([step_length, distance, uphill_cosine, displacement_cosine, 1.0])
    )


def gradient_norms(it, grads):
    return measures.gradient_norms(
        AUTO.geometry, it, jnp.array(grads), jnp.abs(jnp.array(grads)).max()
    )


def test_norms_are_in_the_preconditioned_metric():
    it = iterates(frame=[2, 1], previous=[1, 0], leader=[6, 4], radius=10, age=2)
    norms = gradient_norms(it, [2.5, 4.0])
    assert_close(
        (norms.difference, norms.gradient_norm, norms.momentum_norm), (5, 41**0.5, 0.5), 1e-12
    )
    shares, _ = measures.coordinate_shares(AUTO.geometry, it, jnp.array([2.5, 4.0]), norms)
    assert_close(shares, np.array([9, 16]) / 25, 1e-12)
    found = measures.measure_step(AUTO.geometry, it, jnp.array([6.0, 2]), jnp.array([-3.0, -4]))
    assert_close(tuple(found), (2, 5, 0.8, -1, 1.28), 1e-12)


def test_the_noise_probe_holds_repeats_and_detects():
    it = iterates(probe=9, slope=8)
    roles = [tuple(map(bool, noise_probe.held_and_repeat(it, count))) for count in (7, 8, 9, 10)]
    assert roles == [(False, False), (True, False), (False, True), (False, False)]
    below, above = (noise_probe.detect_noise(it, True, jnp.array(s)) for s in (1.9, 2.1))
    assert (below.noisy, below.probe, above.noisy) == (False, 30, True)
    assert not any(noise_probe.held_and_repeat(above, 30))
    assert [noise_probe.reschedule(it, count).probe for count in (7, 8, 9)] == [9, 10, 11]


def test_the_spike_guard_backtracks_ever_faster_and_then_gives_up():
    it = iterates(average=[8, 0], travel=[4, 0], radius=16, ceiling=1, record=3)
    assert [spike_guard.is_spike(it, peak, 5) for peak in (9, 11)] == [False, True]

    def backtracked(it, finite):
        point = spike_guard.backtrack(it, 2.0, jnp.array(finite), 5)
        return spike_guard.shrink(it._replace(average=point), jnp.array(finite))

    back = backtracked(it, True)
    assert (back.average[0], back.radius, back.ceiling, back.record) == (2, 4, 2, 3)
    places = []
    for _ in range(spike_guard.MAX_REJECTIONS + 1):
        it = backtracked(it, False)
        places.append(it.average[0])
    assert places[:2] == [2, 1 / 8] and np.isfinite(places[-2]) and np.isnan(places[-1])


def test_the_preconditioner_equalises_the_curvatures_of_a_separable_quadratic():
    curvature, it = np.array([1.0, 1e4]), iterates(slope=1e30, travel=[1, 1], radius=1, age=2)
    for _ in range(300):
        it = it._replace(leader=it.frame)
        grads = curvature * it.leader
        norms = gradient_norms(it, grads)
        it = preconditioner.update(
            AUTO.geometry, it, grads.copy, norms, jnp.array(1.0), jnp.array(True)
        )
    assert it.frame[0] / it.frame[1] == pytest.approx(100, rel=1e-3)
    assert_close(it.travel * it.frame, np.ones(2), 1e-12)


def test_the_step_size():
    it = iterates(root=22, radius=2, age=0, previous=[0, 0])
    norms = gradient_norms(it, [3.0, 4.0])
    assert step_size.accumulate(it, norms, 0, True) == pytest.approx((22**2 * 3 / 11 + 25) ** 0.5)
    assert step_size.step(it) == 2 / 22
    radii = [
        step_size.distance_estimate(it, step_measures(distance=far), jnp.array(9.0))
        for far in (0.1, 3, 50)
    ]
    assert radii == [2, 6, 8]
    assert (
        step_size.distance_estimate(
            changed(it, noisy=True), step_measures(distance=0.1), jnp.array(9.0)
        )
        == 1
    )


@pytest.mark.parametrize(
    ("mapping_norm", "uphill_cosine", "age", "radius", "step"),
    [(1, 0.1, 5, 0.03, 1), (5, 0.95, 30, 0.25, 1), (5, -1, 70, 0.25, 2), (1, -0.1, 69, 1, 1)],
    ids=["decreased", "overshot", "long", "goes on"],
)
def test_restarts(mapping_norm, uphill_cosine, age, radius, step):
    it = iterates(slope=mapping_norm, record=10, age=age, radius=1, root=1, leader=[1, 1])
    arguments = step_measures(uphill_cosine=uphill_cosine), jnp.array(2.0), jnp.array(100.0), True
    after = restart.restart_if_due(it, *arguments)
    assert_close((after.radius, step_size.step(after)), (radius, step), 1e-12)
    assert (radius < 1) == (after.age == 0)
    assert restart.restart_if_due(changed(it, noisy=True), *arguments).age == age


def test_an_old_epoch_restarts_when_its_gradient_mapping_has_diverged():
    def restarts(mapping_norm, age):
        it = iterates(slope=mapping_norm, record=10, age=age, radius=1, root=1)
        return (
            restart.restart_if_due(it, step_measures(), jnp.array(2.0), jnp.array(1e4), True).age
            == 0
        )

    assert [restarts(41, 200), restarts(39, 200), restarts(41, 199)] == [True, False, False]


def game(**fields):
    start = auto_mirror_prox.AutoMirrorProx(None).init(jnp.zeros(2))
    return changed(start, **dict(radius=1, root=100, step_size=1) | fields)


def iteration_norms(extrapolation=1.0, correction=0.5, displacement=0.5):
    return game_step.IterationNorms(*jnp.array([extrapolation, correction, 0, 1, displacement, 1]))


def test_the_step_of_a_game_aims_at_the_lipschitz_constant_above_a_floor():
    steps = [
        game_step.adapt(game(), iteration_norms(correction=c)).step_size for c in (0.1, 1, 1e6)
    ]
    assert_close(steps, [1.05, 0.7, 0.0075], 1e-12)
    assert game_step.floor(game_step.reduce(game(), 1e-3)) == pytest.approx(1e-3)


def test_the_guards_of_a_game():
    cut = guards.clip_extrapolation(game(), jnp.array([8.0, 0]), jnp.array(8.0))
    assert (cut.point[0], cut.step_size) == (2, 0.25)
    unstable = iteration_norms(correction=1.4)
    assert guards.should_reject(game(), unstable) and not guards.should_reject(
        game(root=1), unstable
    )
    assert guards.reject(game(), unstable).step_size == 0.5
    back = guards.backtrack(game(), jnp.ones(2), jnp.array(4))
    assert (back.answer()[0], back.step_size, back.last_residual) == (1, 0.25, -1)


def test_an_epoch_of_a_game_restarts_from_its_weighted_mean():
    it = game(last_residual=1)
    for count, (x, eta) in enumerate([(4, 1), (8, 3)]):
        it = changed(it, point=[x, 0], step_size=eta)
        it = game_restart.add_to_epoch(it, iteration_norms(displacement=0.1), jnp.array(count))
    ends = [
        game_restart.is_due(it, iteration_norms(displacement=far), jnp.array(100.0))
        for far in (0.7, 0.9)
    ]
    assert ends == [True, False]
    after = game_restart.restart_from_mean(
        game_restart.shrink_radius(it, iteration_norms()), iteration_norms()
    )
    assert_close((after.anchor[0], after.radius, after.root), (7, 0.4, 40), 1e-12)


def test_blocks_are_weighted_towards_the_distances_that_they_went():
    pair = jnp.array([3.0, 4.0]), jnp.array([2.0])
    parts = blocks.Blocks(d.Unconstrained(), None, pair)
    assert_close(parts.dual_norm(jnp.array([1.0, 36]), pair), 13, 1e-12)
    it = auto_mirror_prox.AutoMirrorProx(None).init(pair)
    ones = jnp.ones(2)

    def weights(moved):
        return blocks.balance_weights(it, ones, jnp.array(moved), ones, ones, t=jnp.array(50.0))

    assert_close(weights([1.0, 1.0]), ones, 0)
    increase = np.log(2 * 100**2 / (1 + 100**2))
    assert_close(weights([1.0, 100.0]), np.exp(0.05 * (increase + 0.5) * np.array([-1, 1])), 1e-12)
    assert_close(weights([1e-17, 1e-15]), ones, 0)
