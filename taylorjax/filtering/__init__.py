"""A Kalman filter and smoother that know their linearisation error."""

from taylorjax.filtering.kalman import Estimates, kalman_filter, predict, rts_smoother, update

__all__ = ["Estimates", "kalman_filter", "predict", "rts_smoother", "update"]
