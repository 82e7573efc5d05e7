"""Each piece of `auto` and `auto_mirror_prox`, alone, on numbers worked out by hand."""

import jax.numpy as jnp
import numpy as np
import pytest

from optax_universal import domains as d
from optax_universal.methods import auto, auto_mirror_prox
from optax_universal.methods.auto import (
    measures,
    noise_probe,
    restart,
    spike_guard,
    step_size,
    units,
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


def course(stride=1.0, distance=1.0, uphill=0.0, straightness=0.0):
    return measures.Course(*jnp.array([stride, distance, uphill, straightness, 1.0]))


def reading(it, grads):
    return measures.read(AUTO.geometry, it, jnp.array(grads), jnp.abs(jnp.array(grads)).max())


def test_measures_are_in_units():
    it = iterates(frame=[2, 1], previous=[1, 0], leader=[6, 4], radius=10, age=2)
    seen = reading(it, [2.5, 4.0])
    assert_close((seen.surprise, seen.size, seen.speed), (5, 41**0.5, 0.5), 1e-12)
    shares, _ = measures.shares(AUTO.geometry, it, jnp.array([2.5, 4.0]), seen)
    assert_close(shares, np.array([9, 16]) / 25, 1e-12)
    found = measures.course(AUTO.geometry, it, jnp.array([6.0, 2]), jnp.array([-3.0, -4]))
    assert_close(tuple(found), (2, 5, 0.8, -1, 1.28), 1e-12)


def test_the_noise_probe_holds_repeats_and_judges():
    it = iterates(probe=9, slope=8)
    roles = [tuple(map(bool, noise_probe.roles(it, count))) for count in (7, 8, 9, 10)]
    assert roles == [(False, False), (True, False), (False, True), (False, False)]
    calm, shaken = (noise_probe.judged(it, True, jnp.array(s)) for s in (1.9, 2.1))
    assert (calm.noisy, calm.probe, shaken.noisy) == (False, 30, True)
    assert not any(noise_probe.roles(shaken, 30))
    assert [noise_probe.interrupted(it, count).probe for count in (7, 8, 9)] == [9, 10, 11]


def test_the_spike_guard_retreats_ever_faster_and_then_gives_up():
    it = iterates(average=[8, 0], travel=[4, 0], radius=16, ceiling=1, record=3)
    assert [spike_guard.is_spike(it, peak, 5) for peak in (9, 11)] == [False, True]

    def retreated(it, finite):
        point = spike_guard.retreat(it, 2.0, jnp.array(finite), 5)
        return spike_guard.shortened(it._replace(average=point), jnp.array(finite))

    back = retreated(it, True)
    assert (back.average[0], back.radius, back.ceiling, back.record) == (2, 4, 2, 3)
    places = []
    for _ in range(spike_guard.SETBACKS + 1):
        it = retreated(it, False)
        places.append(it.average[0])
    assert places[:2] == [2, 1 / 8] and np.isfinite(places[-2]) and np.isnan(places[-1])


def test_units_even_out_a_separable_quadratic():
    curvature, it = np.array([1.0, 1e4]), iterates(slope=1e30, travel=[1, 1], radius=1, age=2)
    for _ in range(300):
        it = it._replace(leader=it.frame)
        grads = curvature * it.leader
        seen = reading(it, grads)
        it = units.learnt(AUTO.geometry, it, grads.copy, seen, jnp.array(1.0), jnp.array(True))
    assert it.frame[0] / it.frame[1] == pytest.approx(100, rel=1e-3)
    assert_close(it.travel * it.frame, np.ones(2), 1e-12)


def test_the_step_size():
    it = iterates(root=22, radius=2, age=0, previous=[0, 0])
    seen = reading(it, [3.0, 4.0])
    assert step_size.root(it, seen, 0, True) == pytest.approx((22**2 * 3 / 11 + 25) ** 0.5)
    assert step_size.step(it) == 2 / 22
    radii = [step_size.radius(it, course(distance=far), jnp.array(9.0)) for far in (0.1, 3, 50)]
    assert radii == [2, 6, 8]
    assert step_size.radius(changed(it, noisy=True), course(distance=0.1), jnp.array(9.0)) == 1


@pytest.mark.parametrize(
    ("slope", "uphill", "age", "radius", "step"),
    [(1, 0.1, 5, 0.03, 1), (5, 0.95, 30, 0.25, 1), (5, -1, 70, 0.25, 2), (1, -0.1, 69, 1, 1)],
    ids=["gained", "overshot", "long", "goes on"],
)
def test_restarts(slope, uphill, age, radius, step):
    it = iterates(slope=slope, record=10, age=age, radius=1, root=1, leader=[1, 1])
    arguments = course(uphill=uphill), jnp.array(2.0), jnp.array(100.0), True
    after = restart.if_over(it, *arguments)
    assert_close((after.radius, step_size.step(after)), (radius, step), 1e-12)
    assert (radius < 1) == (after.age == 0)
    assert restart.if_over(changed(it, noisy=True), *arguments).age == age


def test_an_old_epoch_restarts_when_its_slope_has_diverged():
    def is_over(slope, age):
        it = iterates(slope=slope, record=10, age=age, radius=1, root=1)
        return restart.if_over(it, course(), jnp.array(2.0), jnp.array(1e4), True).age == 0

    assert [is_over(41, 200), is_over(39, 200), is_over(41, 199)] == [True, False, False]


def game(**fields):
    start = auto_mirror_prox.AutoMirrorProx(None).init(jnp.zeros(2))
    return changed(start, **dict(radius=1, root=100, step_size=1) | fields)


def trial(advance=1.0, correction=0.5, travelled=0.5):
    return game_step.IterationNorms(*jnp.array([advance, correction, 0, 1, travelled, 1]))


def test_the_step_of_a_game_aims_at_the_lipschitz_constant_above_a_floor():
    steps = [game_step.adapted(game(), trial(correction=c)).step_size for c in (0.1, 1, 1e6)]
    assert_close(steps, [1.05, 0.7, 0.0075], 1e-12)
    assert game_step.floor(game_step.slowed(game(), 1e-3)) == pytest.approx(1e-3)


def test_the_guards_of_a_game():
    cut = guards.cut_short(game(), jnp.array([8.0, 0]), jnp.array(8.0))
    assert (cut.point[0], cut.step_size) == (2, 0.25)
    unstable = trial(correction=1.4)
    assert guards.is_harmful(game(), unstable) and not guards.is_harmful(game(root=1), unstable)
    assert guards.dropped(game(), unstable).step_size == 0.5
    back = guards.stepped_back(game(), jnp.ones(2), jnp.array(4))
    assert (back.answer()[0], back.step_size, back.last_residual) == (1, 0.25, -1)


def test_an_epoch_of_a_game_restarts_from_its_weighted_mean():
    it = game(last_residual=1)
    for count, (x, eta) in enumerate([(4, 1), (8, 3)]):
        it = changed(it, point=[x, 0], step_size=eta)
        it = game_restart.included(it, trial(travelled=0.1), jnp.array(count))
    ends = [game_restart.is_over(it, trial(travelled=far), jnp.array(100.0)) for far in (0.7, 0.9)]
    assert ends == [True, False]
    after = game_restart.from_the_mean(game_restart.rescaled(it, trial()), trial())
    assert_close((after.anchor[0], after.radius, after.root), (7, 0.4, 40), 1e-12)


def test_blocks_are_weighted_towards_the_distances_that_they_went():
    pair = jnp.array([3.0, 4.0]), jnp.array([2.0])
    parts = blocks.Blocks(d.Unconstrained(), None, pair)
    assert_close(parts.size(jnp.array([1.0, 36]), pair), 13, 1e-12)
    it = auto_mirror_prox.AutoMirrorProx(None).init(pair)
    ones = jnp.ones(2)

    def weights(moved):
        return blocks.balanced(it, ones, jnp.array(moved), ones, ones, t=jnp.array(50.0))

    assert_close(weights([1.0, 1.0]), ones, 0)
    rise = np.log(2 * 100**2 / (1 + 100**2))
    assert_close(weights([1.0, 100.0]), np.exp(0.05 * (rise + 0.5) * np.array([-1, 1])), 1e-12)
    assert_close(weights([1e-17, 1e-15]), ones, 0)
