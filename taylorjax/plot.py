"""Pictures of posteriors and surrogates, drawn on a matplotlib axis that the caller brings."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from taylorjax.checks import require, require_single
from taylorjax.layout import Function
from taylorjax.posterior import Posterior, disassemble
from taylorjax.surrogate import Surrogate, piece_bounds

__all__ = ["band", "pieces", "std_map"]

_HIDDEN_SHARE = 0.01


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


def std_map(
    ax: Any,
    post: Posterior,
    xs: ArrayLike | Sequence[float],
    ys: ArrayLike | Sequence[float],
    *,
    tolerance: float | None = None,
) -> Any:
    """Colour the plane by the std of a function of two variables. Of several outputs, it is the largest.

    Args:
        ax: A matplotlib axis.
        post: The posterior.
        xs, ys: The grid's values of the first coordinate, and of the second.
        tolerance: If given, the region in which the std is below it is outlined.

    Returns:
        The mesh, for `figure.colorbar`. Its scale is logarithmic, and it is blank where the std is infinite.

    Example:
        >>> import jax.numpy as jnp, matplotlib.figure, taylorjax as tj
        >>> ax, grid = matplotlib.figure.Figure().subplots(), jnp.linspace(-1, 1, 50)
        >>> post = tj.expand(lambda v: jnp.exp(v[0]) * jnp.cos(v[1]), [0.0, 0.0], 2)
        >>> tj.plot.std_map(ax, post, grid, grid, tolerance=0.01).get_array().shape
        (50, 50)
    """
    xs, ys = np.asarray(xs, float), np.asarray(ys, float)
    if not isinstance(post, Posterior) or (inputs := disassemble(post)[1].inputs).size != 2:
        raise ValueError("`post` must be the posterior of a function of two variables.")
    if xs.ndim != 1 or ys.ndim != 1 or min(len(xs), len(ys)) < 2:
        raise ValueError("`xs` and `ys` must each be a vector of two or more values.")
    require("tolerance", tolerance, lambda value: value > 0, "positive")
    stds = jax.tree.leaves(post.std(inputs.unflatten(np.stack(np.meshgrid(xs, ys), axis=-1))))
    std = np.max(np.concatenate([np.reshape(each, (len(ys), len(xs), -1)) for each in stds], axis=-1), axis=-1)
    shown = std[np.isfinite(std) & (std > 0)]
    # Near the expansion point the std falls to rounding, which would take up most of the scale.
    low, high = np.quantile(shown, [_HIDDEN_SHARE, 1]) if shown.size else (1, 1)
    mesh = ax.pcolormesh(xs, ys, np.ma.masked_invalid(np.maximum(std, low)), norm="log", vmin=low, vmax=high)
    if tolerance is not None and 0 < np.mean(std < tolerance) < 1:
        ax.contour(xs, ys, np.fmin(std, 2 * tolerance), [tolerance], colors="red")
    return mesh


def pieces(ax: Any, surrogate: Surrogate, *, color: Any = "black") -> None:
    """Outline the pieces of a surrogate of one or two variables. Those with an infinite variance are filled.

    Args:
        ax: A matplotlib axis.
        surrogate: From `approximate`.
        color: Of the lines, as matplotlib takes it.

    Returns:
        None. It draws on `ax`.

    Example:
        >>> import jax.numpy as jnp, matplotlib.figure, taylorjax as tj
        >>> ax = matplotlib.figure.Figure().subplots()
        >>> tj.plot.pieces(ax, tj.approximate(jnp.exp, 0.0, 1.0, 1e-3, order=2))
        >>> len(ax.collections[0].get_paths())
        4
    """
    from matplotlib.collections import PolyCollection  # The package does not require matplotlib.

    if not isinstance(surrogate, Surrogate):
        raise TypeError(f"`surrogate` must come from `tj.approximate`, got a {type(surrogate).__name__}.")
    require_single("surrogate", surrogate.status)
    corners, is_known = map(np.asarray, piece_bounds(surrogate))
    if corners.shape[2] > 2:
        raise ValueError(f"`surrogate` must be of one or two variables, got {corners.shape[2]}.")
    is_line = corners.shape[2] == 1
    xs, ys = corners[..., 0], np.tile([0, 1], (len(corners), 1)) if is_line else corners[..., 1]
    outlines = np.stack([xs[:, [0, 1, 1, 0]], ys[:, [0, 0, 1, 1]]], axis=-1)
    fills = ["none" if known else "lightgrey" for known in is_known]
    transform = ax.get_xaxis_transform() if is_line else ax.transData
    ax.add_collection(
        PolyCollection(list(outlines), facecolors=fills, edgecolors=color, linewidths=0.3, transform=transform)
    )
    ax.autoscale_view()
