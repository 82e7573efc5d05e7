"""`auto` against a NumPy transcription of the rule in docs/auto.md."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm

import optax_universal as ou
from optax_universal.methods.auto import whitening
from tests.common import assert_close, hand_written_loop

RNG = np.random.default_rng(0)
STRETCHED = RNG.normal(size=(30, 8)) * np.geomspace(1, 30, 8)
V = RNG.normal(size=8)
STEPS, EPS = 70, 2.0**-52
NOISE = RNG.normal(size=(STEPS + 1, 8))


class Transcription:
    """The rule for a box and an l1 penalty, or with the `dense` preconditioner for neither."""

    def __init__(self, x0, side, l1, dense):
        self.side, self.l1, self.dense, self.events = side, l1, dense, collections.Counter()
        self.y = self.z = self.y0 = x0
        self.p = self.multiplier = 0 * x0
        self.u, self.Q = np.ones_like(x0), np.eye(len(x0))
        self.R = 1e-5 * (1 + norm(x0))
        self.S = self.C = l1 * np.abs(x0).sum() / (1 + norm(x0))
        self.m = self.m0 = self.long_run = self.level = self.k = 0
        self.probe, self.noisy = 2, False

    def weight(self):
        c = 3 if self.noisy else 2
        return c / (max(self.k - 1, 0) + c)

    def forgetting(self, power):
        return (self.k + 3) / (self.k + 3 + power)

    def recent(self):
        return (1 - self.forgetting(10)) ** 0.5 * self.S

    def primal(self, move):
        return np.linalg.solve(self.Q, move / self.u)

    def dual(self, g):
        return self.Q.T @ (self.u * g)

    def step(self, gradient, t):
        y, z, k, w, noisy = self.y, self.z, self.k, self.weight(), self.noisy
        share = 1 if noisy else min(1.5 * w, 1)
        g = gradient(y + share * (z - y), t)
        held, repeat = not noisy and t == self.probe, not noisy and t == self.probe + 1
        if np.abs(g).max() > 10 * self.C > 0 and t > 1 and not repeat:
            self.z, self.C, self.probe = y + share * (z - y) / 4, 2 * self.C, self.probe + held
            if not noisy:
                self.R, self.k, self.y0 = self.R / 4, min(k, 1), y
            self.events["noisy spike" if noisy else "spike"] += 1
            return
        self.C = max(np.abs(g).max(), self.C * (t / (t + 3) if noisy else 1))

        difference, self.p = g - self.p, g
        s, M = norm(self.dual(difference)), min(k, 1000) * noisy
        size = norm(self.dual(g))
        floor = 8 * EPS * (1 + M) * size
        momentum, displacement = self.primal(z - y), self.primal(y + w * (z - y) - self.y0)
        term = s * min(2**0.5 * self.recent() / self.level, 1) if noisy else s
        if not repeat:
            kept = k / (k + 10) if self.level else 0
            self.level = np.sqrt(kept * self.level**2 + (1 - kept) * s**2)
        if s > 0 and not repeat:
            self.precondition(g, difference, momentum, t)
        if held:
            self.S = max(np.hypot(self.S, s), floor)
            return

        self.y = y + w * (z - y)
        R = self.noisy_radius(norm(momentum), t) if noisy else self.radius(momentum, displacement)
        S_kept = self.S * (self.forgetting(10) if g.any() else 1) ** 0.5
        S = max(np.hypot(S_kept, term), floor)
        self.prox_step(g, R / S, M)
        descent = self.primal(z - self.z)
        found_noise, self.m = repeat and s > max(self.m / 4, floor), norm(descent) * S / R
        moved, self.probe = self.m > EPS**0.75 * S, 3 * self.probe + 3 if repeat else self.probe
        if noisy:
            S = max(np.hypot(S_kept, min(self.m, size)), floor) if moved else S
            self.k = min(k * np.sqrt(R * S / (self.R * self.S)) + 1, t)
        self.R, self.S = R, S
        if found_noise:
            self.z, self.k, self.noisy = self.y, 0, True
            self.events["noise"] += 1
        elif not noisy:
            lengths = (1 - w) * norm(momentum) * norm(descent)
            self.restart_if_due(self.primal(z - self.y) @ descent / (lengths or 1), moved, t)

    def precondition(self, g, difference, momentum, t):
        u, n = self.u, np.count_nonzero(g)
        beta = 4 / (t + 4) if self.noisy else 12 / (t + 12)
        if self.noisy and self.dense:
            v = self.dual(difference * (1 + 7e-4 * np.cos(t * np.arange(1, len(g) + 1))))
            contraction = (1 + beta * n * (v @ v) / self.level**2) ** -0.5
            dilation = np.eye(n) + (contraction - 1) * np.outer(v, v) / (v @ v)
            self.Q = (1 + beta * n) ** (0.5 / n) * self.Q @ dilation
        elif self.noisy or momentum.any():
            s = norm(u * difference)
            e = 1 if self.noisy else 0.75 * s / max(s, self.m)
            a = u ** (3.5 if self.noisy else 2) * difference**2
            b = (momentum / (norm(momentum) or 1)) ** 2
            ratio = (1 + beta * (1 - e) * n * b + beta * e * (g != 0)) / (1 + beta * n * a / sum(a))
            self.u = np.clip(u * ratio**0.25, 1e-6, 1e6)

    def radius(self, momentum, displacement):
        cosine = momentum @ displacement / (norm(momentum) * norm(displacement) or 1)
        multiple = 1.4 + 0.45 * self.k**0.5 * max(cosine, 0) ** 12
        return np.clip(multiple * norm(displacement), self.R, 4 * self.R)

    def noisy_radius(self, distance, t):
        recent, w = self.recent() ** 2, self.weight()
        self.long_run = (1 - w) * self.long_run + w * recent
        steady = min(self.long_run / recent, 1) * distance
        growth = 1 + (1 + 10 * len(self.y) / t) / (self.k + 3)
        target = max(steady / 2, min((1.3 if self.dense else 1.05) * steady, growth * self.R))
        decay = self.forgetting(3) if self.m > EPS**0.75 * self.S else 1
        return np.clip(target, decay * self.R, 4 * self.R)

    def prox_step(self, g, gamma, M):
        direction, step = (g + M * self.multiplier) / (1 + M), (1 + M) * gamma * self.u**2
        momentum = 0.55 * self.noisy * self.k / (self.k + 10 * len(g) * self.dense or 1)
        start = self.z + momentum * self.weight() * (self.z - self.y)
        free = start - (1 + M) * gamma * self.u * (self.Q @ self.dual(direction))
        shrunk = np.sign(free) * np.maximum(np.abs(free) - step * self.l1, 0)
        self.z = np.clip(shrunk, -self.side, self.side)
        self.multiplier = (self.z - free) / step

    def restart_if_due(self, uphill, moved, t):
        self.k, self.m0 = self.k + 1, self.m0 or self.m
        reasons = {
            "decrease": uphill > 0 and self.m < 0.15 * self.m0,
            "overshoot": uphill > 0.9 and self.k >= t / 4,
            "divergence": self.m > max(4 * self.m0, self.C / 10) and self.k >= 200,
            "long epoch": self.k >= 0.7 * t,
        }
        if any(reasons.values()):
            factor = 0.08 if reasons["decrease"] else 0.25
            step, self.R = self.weight() * self.R / self.S, self.R * (factor if moved else 1)
            self.S, self.m0, self.k = self.R / step, self.m, 0
            self.z = self.y0 = self.y
            self.events[max(reasons, key=reasons.get)] += 1


def gradient(x, t, case, xp):
    smooth = case["smooth"] * STRETCHED.T @ STRETCHED @ (x - V * case["distance"])
    kink = case["kink"] * xp.sign(x[0] - 0.3) * np.eye(8)[0]
    return smooth + kink + case["noise"] * xp.asarray(NOISE)[t] * xp.where(t == 40, 1e3, 1)


CASES = dict(
    distance=np.array([1.0, 1e-8, 1.0, 1.0]),
    smooth=np.array([1.0, 1.0, 0.0, 1.0]),
    kink=np.array([0.0, 0.0, 1.0, 0.0]),
    noise=np.array([0.0, 0.0, 0.0, 5e3]),
    l1=np.array([30.0, 0.0, 0.0, 300.0]),
    start=np.array([0.1, 0.0, 0.0, 0.1]),
)


@pytest.mark.parametrize("dense", [False, True], ids=["diagonal", "dense"])
def test_the_documented_rule(dense, monkeypatch):
    monkeypatch.setattr(whitening, "MAX_SIZE", 8 * dense)

    def ours(case):
        terms = {"domain": ou.domains.Box(-1, 1), "penalty": ou.penalties.L1(case["l1"])}
        oracle = lambda x, t: gradient(x, t, case, jnp)  # noqa: E731
        optimizer = ou.auto() if dense else ou.auto(**terms)
        return hand_written_loop(optimizer, oracle, jnp.full(8, case["start"]), STEPS)[1]

    seen = set()
    for i, answers in enumerate(jax.vmap(ours)(CASES)):
        case = {name: values[i] for name, values in CASES.items()}
        side, l1 = (np.inf, 0) if dense else (1, case["l1"])
        rule = Transcription(np.full(8, case["start"]), side, l1, dense)
        for t, answer in enumerate(answers, 1):
            rule.step(lambda x, t, case=case: gradient(x, t, case, np), t)
            assert_close(answer / case["distance"], rule.y / case["distance"], 1e-7)
        seen |= set(rule.events)
    assert seen == {"spike", "noisy spike", "noise", "decrease", "overshoot", "long epoch"}
