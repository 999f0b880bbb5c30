"""Checks of a fit. Each that needs more fits makes them as one batch."""

from estimators.diagnostics.estimability import Estimability, estimability
from estimators.diagnostics.hindcast import Hindcast, hindcast
from estimators.diagnostics.jitter import jitter
from estimators.diagnostics.profile import Profile, profile
from estimators.diagnostics.retrospective import Retrospective, retrospective, simulated_rho
from estimators.diagnostics.runs import RunsTest, runs_tests

__all__ = [
    "Estimability",
    "Hindcast",
    "Profile",
    "Retrospective",
    "RunsTest",
    "estimability",
    "hindcast",
    "jitter",
    "profile",
    "retrospective",
    "runs_tests",
    "simulated_rho",
]
