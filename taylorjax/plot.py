"""Pictures of posteriors, surrogates, propagated uncertainty and fits, on a matplotlib axis that the caller brings."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from taylorjax.checks import require, require_single
from taylorjax.layout import Function
from taylorjax.likelihood import Laplace, parameter_names, profile_curve, rise_for
from taylorjax.posterior import Posterior, disassemble
from taylorjax.surrogate import Surrogate, piece_bounds
from taylorjax.uncertainty import Propagation, even_quantiles, flat_effects, layouts

__all__ = ["band", "distribution", "pieces", "profile", "sensitivities", "std_map"]

_HIDDEN_SHARE = 0.01
# A histogram has so many bins, counts so many quantiles, and reaches so many of the interval's widths beyond it.
_BINS, _QUANTILES, _MARGIN = 60, 20_000, 0.4
_MOST_BARS = 20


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

    Examples:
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

    Examples:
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

    Examples:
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


def _index_among(names: list[str], argument: str, choice: int | str | None) -> int:
    if choice in names:
        return names.index(choice)
    if choice in range(len(names)) or (choice is None and len(names) == 1):
        return int(choice or 0)
    raise ValueError(f"`{argument}` must be the name or the index of one of {names[:_MOST_BARS]}, got {choice!r}.")


def _require_one(name: str, batch: tuple[int, ...]) -> None:
    if batch:
        raise ValueError(f"`{name}` holds a batch. Draw one member, as in `jax.tree.map(lambda x: x[0], {name})`.")


def _output_index(result: Propagation, output: int | str | None) -> int:
    if not isinstance(result, Propagation):
        raise TypeError(f"`result` must come from `tj.propagate`, got a {type(result).__name__}.")
    _require_one("result", result.status.shape)
    return _index_among(layouts(result)[1].names("f"), "output", output)


def distribution(
    ax: Any,
    result: Propagation,
    *,
    output: int | str | None = None,
    level: float = 0.95,
    shortest: bool = False,
    color: Any = None,
) -> None:
    """Draw the density of one output as a histogram, with its coverage interval.

    Args:
        ax: A matplotlib axis.
        result: From `propagate`.
        output: Of several outputs, the name that printing `result` shows, or the index in the flattened leaves.
        level, shortest: As in `result.interval`.
        color: Of the histogram, as matplotlib takes it.

    Returns:
        None. It draws on `ax`.

    Examples:
        >>> import jax.numpy as jnp, matplotlib.figure, taylorjax as tj
        >>> ax = matplotlib.figure.Figure().subplots()
        >>> tj.plot.distribution(ax, tj.propagate(jnp.exp, 0.0, std=0.3))
        >>> ax.get_legend_handles_labels()[1]
        ['density', '95% interval']
    """
    index, outputs = _output_index(result, output), layouts(result)[1]
    low, high = (float(ravel_pytree(end)[0][index]) for end in result.interval(level, shortest=shortest))
    if not np.isfinite(low + high):
        raise ValueError("`result` has no finite interval to draw. See its `status`.")
    values = even_quantiles(result, index, _QUANTILES)
    margin = _MARGIN * (high - low) or np.inf
    counts, edges = np.histogram(values, _BINS, (max(values[0], low - margin), min(values[-1], high + margin)))
    ax.stairs(counts / len(values) / np.diff(edges), edges, fill=True, alpha=0.6, color=color, label="density")
    ax.axvspan(low, high, color="black", alpha=0.1, linewidth=0, label=f"{100 * level:g}% interval")
    ax.set(xlabel=outputs.names("f")[index], ylabel="probability density")


def sensitivities(ax: Any, result: Propagation, *, output: int | str | None = None) -> None:
    """Draw the main and total Sobol' indices of one output as bars, for the 20 inputs with the largest totals.

    Args:
        ax: A matplotlib axis.
        result: From `propagate`.
        output: As in `distribution`.

    Returns:
        None. It draws on `ax`.

    Examples:
        >>> import matplotlib.figure, taylorjax as tj
        >>> ax = matplotlib.figure.Figure().subplots()
        >>> tj.plot.sensitivities(ax, tj.propagate(lambda x: x["a"] * x["b"], {"a": 2.0, "b": 1.0}, std=0.1))
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['b', 'a']
    """
    index = _output_index(result, output)
    main, total = np.asarray(flat_effects(result))[..., index]
    rows, names = np.argsort(-total, kind="stable")[:_MOST_BARS], layouts(result)[0].names("x")
    ax.barh(np.arange(len(rows)) - 0.2, main[rows], 0.4, label="main effect")
    ax.barh(np.arange(len(rows)) + 0.2, total[rows], 0.4, label="total effect")
    ax.set_yticks(range(len(rows)), [names[row] for row in rows])
    ax.set(xlabel="fraction of the variance", ylim=(len(rows) - 0.5, -0.5))


def profile(
    ax: Any, fit: Laplace, parameter: int | str | None = None, *, level: float = 0.95, color: Any = None
) -> None:
    """Draw one parameter's profile beside the Gaussian's parabola, and the rise at which its interval ends.

    Args:
        ax: A matplotlib axis.
        fit: From `laplace`.
        parameter: Of several, the name that printing `fit` shows, or the index in the flattened leaves.
        level: As in `fit.interval`.
        color: Of the profile, as matplotlib takes it.

    Returns:
        None. It draws on `ax`.

    Examples:
        >>> import jax.numpy as jnp, matplotlib.figure, taylorjax as tj
        >>> ax = matplotlib.figure.Figure().subplots()
        >>> tj.plot.profile(ax, tj.laplace(lambda rate: rate - 3 * jnp.log(rate), 1.0))
        >>> ax.get_legend_handles_labels()[1]
        ['profile', 'Gaussian', '95% level']
    """
    if not isinstance(fit, Laplace):
        raise TypeError(f"`fit` must come from `tj.laplace`, got a {type(fit).__name__}.")
    _require_one("fit", fit.value.shape)
    index = _index_among(parameter_names(fit), "parameter", parameter)
    xs, (rises, parabola) = profile_curve(fit, index, level)
    ax.plot(xs, rises, color=color, label="profile")
    ax.plot(xs, parabola, "k--", linewidth=1, label="Gaussian")
    ax.axhline(rise_for(level), color="grey", linewidth=1, label=f"{100 * level:g}% level")
    ax.set(xlabel=parameter_names(fit)[index], ylabel="rise in f", ylim=(min(rises.min(), 0), 2 * rise_for(level)))
