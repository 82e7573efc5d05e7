"""Stochastic variance-reduced gradients, SVRG (Johnson and Zhang, 2013).

A finite sum's batch gradient g_B(x) is replaced by g_B(x) - g_B(x̃) + ∇f(x̃), where the *snapshot*
x̃ is a recent answer whose full gradient is known. That is unbiased, and its noise vanishes as x and
x̃ near the solution. docs/variance_reduction.md states the rules in full.
"""
