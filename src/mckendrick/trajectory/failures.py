"""Errors that all trajectory methods report in the same words."""

from ..errors import SolverError


def out_of_reach(rtol: float, reached: float, reason: str) -> SolverError:
    advice = f"The error is about {reached:.1e}: loosen rtol, or" if reached < 0.1 else "Check the rates, or"
    return SolverError(f"could not reach rtol={rtol:g}: {reason}. {advice} shorten the time span.")


def blows_up(time: float) -> SolverError:
    return SolverError(f"the solution blows up, or a rate is not finite, near t = {time:.4g}")
