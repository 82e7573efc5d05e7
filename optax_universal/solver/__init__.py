"""`solve` and `least_squares`: a state machine that asks for evaluations, and two loops around it.

docs/architecture.md says what each module is for.
"""
