"""Pictures of a posterior, drawn on a matplotlib axis that the caller brings."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from taylorjax.layout import Function
from taylorjax.posterior import Posterior

__all__ = ["band"]


def band(
    ax: Any,
    post: Posterior,
    xs: ArrayLike | Sequence[float],
    *,
    truth: Function | None = None,
    level: float = 0.95,
    label: str = "mean",
    color: Any = None,
) -> None:
    """Draw the mean and credible band of a scalar function of one variable, and `truth` if given.

    Args:
        ax: A matplotlib axis.
        post: The posterior.
        xs: A vector of points.
        truth: A JAX function, drawn dashed.
        level: The band's probability.
        label, color: Of the mean, as matplotlib takes them.

    Returns:
        None. It draws on `ax`.

    Example:
        >>> import jax.numpy as jnp, matplotlib.figure, taylorjax as tj
        >>> ax = matplotlib.figure.Figure().subplots()
        >>> tj.plot.band(ax, tj.expand(jnp.exp, 0.0, 2), jnp.linspace(-1, 1, 50), truth=jnp.exp)
        >>> ax.get_legend_handles_labels()[1]
        ['mean', 'truth', '95% interval']
    """
    xs = np.asarray(xs, float)
    mean = post.mean(xs)
    if xs.ndim != 1 or getattr(mean, "shape", None) != xs.shape:
        raise ValueError("`post` must be of a scalar function of one variable, and `xs` a vector of points.")
    (line,) = ax.plot(xs, mean, label=label, color=color)
    if truth is not None:
        ax.plot(xs, jax.vmap(truth)(xs), "k--", linewidth=1, label="truth")
    # The band may be infinite: keep the curves in view, and let it run off the axis.
    bottom, top = ax.get_ylim()
    reach = 100 * (top - bottom)
    low, high = np.clip(post.interval(xs, level), bottom - reach, top + reach)
    ax.fill_between(xs, low, high, color=line.get_color(), alpha=0.25, linewidth=0, label=f"{level:.0%} interval")
    ax.set_ylim(bottom, top)
