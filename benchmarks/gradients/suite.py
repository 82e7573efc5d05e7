"""The problems. `development` is from the tuning set of `auto`, and `held_out` is its test set."""

from __future__ import annotations

import pathlib
from collections.abc import Iterator

import numpy as np

from benchmarks.gradients import data
from benchmarks.gradients.data import design, planted
from benchmarks.gradients.problem import Problem as P


def _classes(pair: data.Data) -> data.Data:
    return pair[0], data.signs(pair[1])


def development(folder: pathlib.Path | None) -> Iterator[P]:
    """A sample of the problems on which the rule and its constants were chosen."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(500, 100))
    b = A @ rng.normal(size=100) + 0.03 * rng.normal(size=500)
    yield P("least squares, ball", "squares", A, b, "ball", 5)
    yield P("least squares, ball, batch 16", "squares", A, b, "ball", 5, batch=16)
    rotated = planted(design(2, 200, 50, condition=1e5), "linear", noise=0.01)
    yield P("least squares, condition 1e5", "squares", *rotated)
    scaled = planted(design(4, 200, 40, decades=4, correlation=0.5), "linear", noise=0.3)
    yield P("least squares, unscaled", "squares", *scaled)
    diagonal = np.diag(np.geomspace(1, 1e3, 60))
    yield P("diagonal quadratic", "squares", diagonal, rng.normal(size=60))
    wide = planted(design(9, 80, 300, correlation=0.7), "linear", noise=0.05, support=10)
    yield P("lasso, wide", "squares", *wide, l1=0.003)
    boxed = planted(design(5, 200, 60, correlation=0.9), "linear")
    yield P("least squares, box", "squares", *boxed, "box", 0.08)
    yield P("portfolio, simplex", "log wealth", *data.returns(0, 200, 40), "simplex")
    heavy = planted(design(18, 300, 50), "heavy tails")
    yield P("l1 regression", "absolute", *heavy)
    yield P("l1 regression, batch 32", "absolute", *heavy, batch=32)
    tails = planted(design(64, 200, 30, correlation=0.8), "heavy tails")
    yield P("quantile, box", "quantile", *tails, "box", 0.1)
    separable = planted(design(24, 200, 30), "labels", noise=0)
    yield P("separable logistic, ball, batch 8", "logistic", *separable, "ball", 100, batch=8)
    counts = planted(design(28, 300, 20, decades=3), "counts")
    yield P("Poisson, unscaled", "poisson", *counts)
    yield P("Poisson, unscaled, batch 32", "poisson", *counts, batch=32)

    A, b = _classes(data.scikit("breast_cancer"))
    yield P("wdbc logistic, raw", "logistic", A, b, ridge=1e-2)
    yield P("wdbc hinge, l1 penalty", "hinge", data.standardised(A), b, l1=0.01)
    A, b = data.scikit("diabetes")
    yield P("diabetes l1 regression, batch 8", "absolute", data.with_intercept(A), b, batch=8)
    A, b = data.scikit("iris")
    yield P("iris softmax", "softmax", data.with_intercept(A), data.one_hot(b), ridge=1e-3)
    yield P("Boston lasso, raw", "squares", *data.r_table("MASS", "Boston", "medv"), l1=0.5)
    if folder is None:
        return

    australian = _classes(data.libsvm(folder, "australian"))
    yield P("australian logistic", "logistic", *australian, ridge=1e-3)
    yield P("australian hinge", "hinge", *australian, ridge=1e-3)
    yield P("australian logistic, batch 32", "logistic", *australian, ridge=1e-3, batch=32)
    heart = _classes(data.libsvm(folder, "heart_scale"))
    yield P("heart hinge, ball", "hinge", *heart, "ball", 10)
    yield P("heart logistic, batch 1", "logistic", *heart, ridge=1e-3, batch=1)
    cancer = _classes(data.libsvm(folder, "breast-cancer_scale"))
    yield P("breast-cancer hinge, box, batch 1", "hinge", *cancer, "box", 0.5, batch=1)
    yield P("breast-cancer least squares, ball, batch 5", "squares", *cancer, "ball", 5, batch=5)
    adult = _classes(data.libsvm(folder, "a1a"))
    yield P("a1a logistic, l1 penalty", "logistic", *adult, l1=3e-3)
    yield P("a1a logistic, batch 64", "logistic", *adult, ridge=1e-3, batch=64)
    housing = data.libsvm(folder, "housing_scale")
    yield P("housing l1 regression", "absolute", *housing)
    yield P("housing Huber, l1 ball, batch 4", "huber", *housing, "l1 ball", 40, batch=4)


def held_out(folder: pathlib.Path | None) -> Iterator[P]:
    """Other data and other seeds."""
    sparse = planted(design(101, 120, 400, correlation=0.4, decades=1), "labels", support=15)
    yield P("sparse logistic, l1 ball", "logistic", *sparse, "l1 ball", 8)
    A = design(102, 150, 80, condition=300)
    mixture = A @ np.random.default_rng(102).dirichlet(np.full(80, 0.2))
    yield P("mixture weights, simplex", "squares", A, mixture, "simplex")
    yield P("mixture weights, simplex, batch 2", "squares", A, mixture, "simplex", batch=2)
    planes = data.two_sided(*planted(20 * design(103, 120, 25, correlation=0.6), "linear"))
    yield P("log-sum-exp", "log-sum-exp", *planes)
    robust = planted(design(104, 250, 35, condition=100, decades=2), "heavy tails", noise=0.2)
    yield P("l1 regression, unscaled, ball", "absolute", *robust, "ball", 5)
    plain = planted(design(105, 150, 60, correlation=0.8), "linear")
    yield P("least squares, non-negative, added noise", "squares", *plain, "nonnegative", noise=0.2)

    A, b = data.scikit("digits")
    pixels, odd = data.with_intercept(A[:700]), data.signs(b[:700] % 2)
    yield P("digits squared hinge, raw", "squared hinge", pixels, odd, ridge=1e-2)
    yield P("digits hinge, box", "hinge", pixels / 16, odd, "box", 1)
    yield P("digits logistic, batch 128", "logistic", pixels / 16, odd, ridge=1e-3, batch=128)
    pima = _classes(data.r_table("MASS", "Pima.te", "type"))
    yield P("Pima logistic, raw", "logistic", *pima)
    yield P("Pima hinge, raw, batch 16", "hinge", *pima, ridge=1e-2, batch=16)
    wages = data.r_table("AER", "CPS1985", "wage", drop=("age",))
    yield P("wages quantile, raw", "quantile", *wages)
    yield P("wages lasso, raw, batch 8", "squares", *wages, l1=0.05, batch=8)
    yield P("doctor visits Poisson, raw", "poisson", *data.r_table("AER", "DoctorVisits", "visits"))
    A, b = data.r_table("ISLR", "College", "Apps")
    colleges = data.with_intercept(data.standardised(A[:, :-1])), b
    yield P("colleges l1 regression, l1 penalty", "absolute", *colleges, l1=0.02)
    yield P("colleges Huber, batch 1", "huber", colleges[0], b / b.std(), batch=1)
    if folder is None:
        return

    A, b = _classes(data.libsvm(folder, "mushrooms"))
    mushrooms = A[::4], b[::4]
    yield P("mushrooms logistic", "logistic", *mushrooms, ridge=1e-4)
    yield P("mushrooms logistic, batch 16", "logistic", *mushrooms, ridge=1e-4, batch=16)
    A, b = _classes(data.libsvm(folder, "rcv1_small.t"))
    words = A[:, (A != 0).sum(axis=0) >= 10], b
    yield P("rcv1 hinge", "hinge", *words, ridge=1e-3)
    yield P("rcv1 logistic, l1 penalty, batch 32", "logistic", *words, l1=1e-3, batch=32)
