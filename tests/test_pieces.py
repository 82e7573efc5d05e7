"""Each piece of `auto` and `auto_mirror_prox`, alone, on numbers that can be checked on paper."""

import jax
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
from optax_universal.methods.auto.whitening import Whitening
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


def gradient_norms(it, grads):
    grads = jnp.array(grads)
    return measures.measure_gradient(AUTO.geometry(), it, grads, jnp.abs(grads).max())


def test_norms_are_in_the_preconditioned_metric():
    it = iterates(frame=[2, 1], previous=[1, 0], leader=[6, 4], memory=[3, -2], radius=10, age=3)
    norms = gradient_norms(it, [2.5, 4.0])
    assert_close(tuple(norms[:6]), (5, 41**0.5, 5, 4, 0.8, 2), 1e-12)
    moved = changed(it, average=[3, 2])
    found = measures.measure_step(AUTO.geometry(), moved, norms, jnp.array([6.0, 2]))
    assert_close(found, (2, 0.8), 1e-12)


def test_the_noise_probe_holds_repeats_and_detects():
    it = iterates(probe=9, mapping_norm=8)
    roles = [tuple(map(bool, noise_probe.held_and_repeat(it, count))) for count in (7, 8, 9, 10)]
    assert roles == [(False, False), (True, False), (False, True), (False, False)]
    found = [noise_probe.finds_noise(it, gradient_norms(it, [s, 0])) for s in (1.9, 2.1)]
    assert found == [False, True]
    assert not any(noise_probe.held_and_repeat(changed(it, noisy=True), 9))
    for rejected, expected in (False, [9, 9, 30]), (True, [9, 10, 11]):
        assert [noise_probe.next_probe(it, n, jnp.array(rejected)) for n in (7, 8, 9)] == expected


def test_the_spike_guard_backtracks_ever_faster_and_then_gives_up():
    it, finite = iterates(radius=16, ceiling=1), jnp.array(True)
    assert [spike_guard.is_spike(it, peak, 5) for peak in (9, 11)] == [False, True]
    back = spike_guard.rejecting(it, finite)
    assert (back.radius, back.ceiling, back.rejections) == (4, 2, 0)
    assert spike_guard.rejecting(changed(it, noisy=True), finite).radius == 16
    radii = []
    while not spike_guard.has_failed(it, ~finite, 5):
        it = spike_guard.rejecting(it, ~finite)
        radii.append(it.radius)
    assert radii[:3] == [4, 1 / 4, 1 / 256] and len(radii) == spike_guard.MAX_REJECTIONS


def test_the_preconditioner_equalises_the_curvatures_of_a_separable_quadratic():
    curvature, it = np.array([1.0, 1e4]), iterates(mapping_norm=1e30, radius=1, age=2)
    for _ in range(300):
        it = it._replace(leader=it.frame)
        grads = curvature * it.leader
        norms = gradient_norms(it, grads)
        it = preconditioner.update(
            AUTO.geometry(), it, grads.copy, norms, jnp.array(50.0), jnp.array(True)
        )
    assert it.frame[0] / it.frame[1] == pytest.approx(100, rel=1e-3)


def test_whitening_inverts_an_ill_conditioned_covariance(float32):
    rng = np.random.default_rng(0)
    root = np.geomspace(1, 1e-4, 5)[:, None] * (np.eye(5) + 1) @ np.linalg.inv(np.tri(5) + 0.5)

    def update(whitening, inputs):
        t, difference = inputs
        usual = jnp.linalg.norm(root.T @ whitening.factor)
        return whitening.updated(difference / usual, t, 4 / (t + 4)), None

    inputs = jnp.arange(1.0, 5001), jnp.array(rng.normal(size=(5000, 5)) @ root.T)
    found = jax.lax.scan(update, Whitening.identity(jnp.zeros(5), True), inputs)[0]
    assert np.linalg.cond(root) > 5e3 and np.linalg.cond(root.T @ found.factor) < 1.2
    assert_close(found.inverse @ found.factor, np.eye(5), 1e-3)


def test_the_step_size():
    it = iterates(root=26, radius=2, age=0)
    norms = gradient_norms(it, [3.0, 4.0])
    assert step_size.accumulate(it, norms, 10.0, True) == pytest.approx(16)
    assert step_size.step(it) == 2 / 26
    moved = (norms._replace(displacement=far) for far in (0.1, 5, 50))
    assert_close([step_size.deterministic_radius(it, m) for m in moved], [2, 7, 8], 1e-12)


def test_the_noisy_radius_decays_follows_and_grows_back():
    it = iterates(noisy=True, radius=1, root=1, mapping_norm=1, reference=1, age=97)
    moved = (gradient_norms(it, [1.0, 0])._replace(momentum=far) for far in (0, 0.75, 1, 3, 50))
    radii = [step_size.noisy_radius(it, norms, 1e20, dense=True)[0] for norms in moved]
    assert_close(radii, [100 / 103, 0.975, 1.01, 1.5, 4], 1e-12)


@pytest.mark.parametrize(
    ("mapping_norm", "uphill_cosine", "age", "restarts"),
    [
        *[(1, 0.1, 5, True), (5, 0.95, 249, True), (41, 0, 199, True), (5, -1, 699, True)],
        *[(1, -0.1, 5, False), (5, 0.95, 248, False), (41, 0, 198, False), (39, 0, 698, False)],
    ],
)
def test_restarts(mapping_norm, uphill_cosine, age, restarts):
    it = iterates(mapping_norm=mapping_norm, reference=10, age=age, radius=1, root=1)
    after = restart.restart_if_due(it, jnp.array(uphill_cosine), jnp.array(1000.0), True)
    radius = 0.08 if mapping_norm == 1 else 0.25
    expected = (0, radius, 2 / (age + 2)) if restarts else (age + 1, 1, 1)
    assert_close((after.age, after.radius, step_size.step(after)), expected, 1e-12)


def test_the_age_forgets_a_transient():
    before = iterates(age=40, radius=1, root=1)
    ages = [restart.soft_restart(before, iterates(radius=r, root=r), 50) for r in (1, 0.5, 2)]
    assert ages == [41, 21, 50]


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
