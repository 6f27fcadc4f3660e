"""A nonlinear Kalman filter and RTS smoother that measure their linearisation error, and adapt to it."""

from taylorjax.filtering.belief import Belief, predict, update
from taylorjax.filtering.innovation import Innovation
from taylorjax.filtering.kalman import Estimates, kalman_filter, rts_smoother

__all__ = ["Belief", "Estimates", "Innovation", "kalman_filter", "predict", "rts_smoother", "update"]
