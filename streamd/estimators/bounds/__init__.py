"""Set-membership estimation: guaranteed bounds over a moving window, and diagnosis.

A plant describes each step as a `problem.Stage`. `docs/bounds.md` explains the method.
"""
