"""The algorithms as printed, in plain NumPy, sharing no code with the package.

Each is a generator that gives the answer after every gradient.
"""

import itertools

import numpy as np


class Ball:
    def __init__(self, radius):
        self.radius = radius

    def project(self, x):
        return x * min(1, self.radius / max(np.linalg.norm(x), 1e-300))

    def prox(self, y, g, eta):
        return self.project(y - eta * g)

    norm = dual_norm = staticmethod(np.linalg.norm)


class Entropy:
    def prox(self, y, g, eta):
        x = y * np.exp(-eta * (g - g.min()))
        return x / x.sum()

    def norm(self, x):
        return np.abs(x).sum()

    def dual_norm(self, g):
        return np.abs(g).max()


class Pair:
    """Bach and Levy's equations 13 and 14, on a vector cut at `cut`."""

    def __init__(self, cut, first, d_first, second, d_second):
        self.blocks = [(slice(cut), first, d_first), (slice(cut, None), second, d_second)]

    def prox(self, y, g, eta):
        return np.concatenate([k.prox(y[s], g[s], eta * d**2) for s, k, d in self.blocks])

    def norm(self, x):
        return np.sqrt(sum(k.norm(x[s]) ** 2 / d**2 for s, k, d in self.blocks))

    def dual_norm(self, g):
        return np.sqrt(sum(k.dual_norm(g[s]) ** 2 * d**2 for s, k, d in self.blocks))


def unixgrad(grad, y, geometry, D, g0=1.0):
    weighted, weights, squares = 0, 0, 0
    for t in itertools.count(1):
        weights += t
        M = grad((t * y + weighted) / weights)
        g0 = geometry.dual_norm(M) if g0 is None else g0
        eta = 2 * D / np.sqrt(g0**2 + squares)
        weighted = weighted + t * geometry.prox(y, t * M, eta)
        yield weighted / weights
        g = grad(weighted / weights)
        y = geometry.prox(y, t * g, eta)
        squares = squares + t**2 * geometry.dual_norm(g - M) ** 2
        yield weighted / weights


def universal_mirror_prox(F, y, geometry, D, g0=None):
    xs, squares = [], 0
    while True:
        M = F(y)
        g0 = geometry.dual_norm(M) if g0 is None else g0
        eta = D / np.sqrt(g0**2 + squares)
        x = geometry.prox(y, M, eta)
        xs.append(x)
        yield np.mean(xs, 0)
        old, y = y, geometry.prox(y, F(x), eta)
        squares = squares + (geometry.norm(x - y) ** 2 + geometry.norm(x - old) ** 2) / (5 * eta**2)
        yield np.mean(xs, 0)


def mirror_prox(F, y, geometry, rate, average=True):
    xs, etas = [], []
    for t in itertools.count():
        etas.append(rate(2 * t))
        xs.append(geometry.prox(y, F(y), etas[-1]))
        yield np.average(xs, 0, etas) if average else xs[-1]
        y = geometry.prox(y, F(xs[-1]), etas[-1])
        yield np.average(xs, 0, etas) if average else y


def optimistic_mirror_descent(F, y, geometry, D=None, rate=None):
    M, xs, errors = np.zeros_like(y), [], []
    while True:
        eta = rate or D / max(np.sqrt(sum(errors)) + np.sqrt(sum(errors[:-1])), 1)
        xs.append(geometry.prox(y, M, eta))
        g = F(xs[-1])
        y = geometry.prox(y, g, eta)
        errors.append(geometry.dual_norm(g - M) ** 2)
        M = g
        yield np.mean(xs, 0)


def adagrad_norm(grad, x, project, D, average=True):
    xs, squares = [], 0
    while True:
        xs.append(x)
        g = grad(x)
        squares += g @ g
        x = project(x - D / np.sqrt(2 * squares) * g)
        yield np.mean(xs, 0) if average else x


def accelegrad(grad, x, project, D, G=0.0, constrained=False, average=True):
    y = z = x
    ys, alphas, squares = [], [], 0
    for t in itertools.count():
        alpha = 1 if t <= 2 else (t + 1) / 4
        x = z / alpha + (1 - 1 / alpha) * y
        g = grad(x)
        G = np.linalg.norm(g) if G is None else G
        squares += alpha**2 * g @ g
        eta = 2 * D / np.sqrt(G**2 + squares)
        z = project(z - alpha * eta * g)
        y = project(x - eta * g) if constrained else x - eta * g
        ys.append(y)
        alphas.append(alpha)
        yield np.average(ys, 0, alphas) if average else y


def axgd(grad, x, project, L):
    z, A = x, 0
    for k in itertools.count(1):
        a = (k + 1) / (2 * L)
        A += a
        w = a / A
        q = (1 - w) * x + w * project(z)
        x = (1 - w) * x + w * project(z - a * grad(q))
        yield x
        z = z - a * grad(x)
        yield x


def amsgrad(grad, x, project_weighted, rate, b1=0.9, b2=0.999):
    m = v = top = 0
    for t in itertools.count():
        g = grad(x)
        m = b1 * m + (1 - b1) * g
        v = b2 * v + (1 - b2) * g**2
        top = np.maximum(top, v)
        x = project_weighted(x - rate(t) * m / np.sqrt(top), np.sqrt(top))
        yield x


def universal_gradient(f, grad, x, project, epsilon, trials):
    L, points = 1.0, []
    while True:
        g = grad(x)
        while True:
            u = project(x - g / L)
            trials.append(L)
            if f(u) <= f(x) + g @ (u - x) + L * (u - x) @ (u - x) / 2 + epsilon / 2:
                break
            L *= 2
        x, L = u, L / 2
        points.append(x)
        yield min(reversed(points), key=f)


def universal_fast_gradient(f, grad, x0, project, epsilon):
    y, s, A, M = x0, 0, 0, 1.0
    while True:
        v = project(x0 - s)
        a = (1 + np.sqrt(1 + 4 * M * A)) / (2 * M)
        tau = a / (A + a)
        x = tau * v + (1 - tau) * y
        g = grad(x)
        new = tau * project(v - a * g) + (1 - tau) * y
        if f(new) <= f(x) + g @ (new - x) + M * (new - x) @ (new - x) / 2 + epsilon * tau / 2:
            y, A, s, M = new, A + a, s + a * g, M / 2
        else:
            M *= 2
        yield y
