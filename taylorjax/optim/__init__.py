"""A trust-region Newton method and an optax line search, whose step lengths come from a Taylor series' error bar."""

from taylorjax.optim.linesearch import LinesearchState, scale_by_taylor_linesearch
from taylorjax.optim.minimiser import init, minimize, step
from taylorjax.optim.state import State

__all__ = ["LinesearchState", "State", "init", "minimize", "scale_by_taylor_linesearch", "step"]
