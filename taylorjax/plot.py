"""Plots of posteriors, surrogates, propagated uncertainty and fits, drawn on matplotlib axes that you supply."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from taylorjax.checks import require, require_single
from taylorjax.layout import Function, Layout
from taylorjax.likelihood import Laplace, parameter_names, profile_curve, rise_for
from taylorjax.posterior import Posterior, disassemble
from taylorjax.surrogate import Surrogate, input_layout, piece_bounds
from taylorjax.uncertainty import Propagation, even_quantiles, flat_effects, layouts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from matplotlib.typing import ColorType

__all__ = ["band", "distribution", "pieces", "profile", "sensitivities", "std_map"]

# The colour scale of `std_map` starts at this quantile of the stds.
_COLOUR_FLOOR_QUANTILE = 0.01
# For `distribution`: the number of bins, the number of quantiles that are binned, and how far the histogram extends
# beyond the coverage interval, as a fraction of the interval's width.
_BINS, _QUANTILES, _HISTOGRAM_MARGIN = 60, 20_000, 0.4
_MAX_BARS = 20


def band(
    ax: "Axes",
    post: Posterior | Surrogate,
    xs: ArrayLike | Sequence[float],
    *,
    truth: Function | None = None,
    level: float = 0.95,
    label: str = "mean",
    color: "ColorType | None" = None,
) -> None:
    """Draw the mean and credible band of a scalar function of one variable, and `truth` if given.

    Args:
        ax: The matplotlib axes to draw on.
        post: A posterior or a surrogate.
        xs: A vector of the points at which to evaluate the posterior.
        truth: A JAX function to compare with, drawn as a dashed line.
        level: The probability of the credible band.
        label: The legend label of the mean.
        color: The matplotlib colour of the mean and the band.

    Returns:
        None. It draws on `ax`.

    Examples:
        >>> import jax.numpy as jnp, matplotlib.figure, taylorjax as tj
        >>> ax = matplotlib.figure.Figure().subplots()
        >>> tj.plot.band(ax, tj.expand(jnp.exp, 0.0, 2), jnp.linspace(-1, 1, 50), truth=jnp.exp)
        >>> ax.get_legend_handles_labels()[1]
        ['mean', 'truth', '95% interval']
    """
    mean = post.mean(np.asarray(xs, float)) if np.ndim(xs) == 1 else None
    if mean is None or getattr(mean, "shape", None) != np.shape(xs):
        raise ValueError(
            "`post` must be the posterior of a scalar function of one variable, and `xs` a vector of points. "
            'To draw one input and one output of f, expand a slice such as `lambda t: f(a | {"input": t})["output"]`.'
        )
    xs = np.asarray(xs, float)
    (line,) = ax.plot(xs, mean, label=label, color=color)
    if truth is not None:
        ax.plot(xs, jax.vmap(truth)(xs), "k--", linewidth=1, label="truth")
    # The band may be infinite: keep the curves in view, and let it run off the axis.
    bottom, top = ax.get_ylim()
    overshoot = 100 * (top - bottom)
    low, high = np.clip(post.interval(xs, level), bottom - overshoot, top + overshoot)
    ax.fill_between(xs, low, high, color=line.get_color(), alpha=0.25, linewidth=0, label=f"{100 * level:g}% interval")
    ax.set_ylim(bottom, top)


def _label_axes(ax: "Axes", inputs: Layout) -> None:
    """Label one or two axes with the names of f's variables."""
    ax.set(**dict(zip(("xlabel", "ylabel"), inputs.names("x"))))


def std_map(
    ax: "Axes",
    post: Posterior | Surrogate,
    xs: ArrayLike | Sequence[float],
    ys: ArrayLike | Sequence[float],
    *,
    tolerance: float | None = None,
) -> "QuadMesh":
    """Colour the plane by the posterior std of a function of two variables.

    If the function has several outputs, the largest of their stds is shown.

    Args:
        ax: The matplotlib axes to draw on.
        post: A posterior or a surrogate.
        xs: The grid's values of the first coordinate. A dict's coordinates are in the order of `sorted(keys)`.
        ys: The grid's values of the second coordinate.
        tolerance: If given, the region in which the std is below this value is outlined.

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
    if not isinstance(post, Posterior | Surrogate):
        raise ValueError(f"`post` must be a posterior or a surrogate, got a {type(post).__name__}.")
    inputs = input_layout(post) if isinstance(post, Surrogate) else disassemble(post)[1].inputs
    if inputs.size != 2:
        raise ValueError(f"`post` must be of a function of two variables, but it has {inputs.size}.")
    if xs.ndim != 1 or ys.ndim != 1 or min(len(xs), len(ys)) < 2:
        raise ValueError("`xs` and `ys` must each be a vector of two or more values.")
    require("tolerance", tolerance, lambda value: value > 0, "positive")
    stds = jax.tree.leaves(post.std(inputs.unflatten(np.stack(np.meshgrid(xs, ys), axis=-1))))
    std = np.max(np.concatenate([np.reshape(each, (len(ys), len(xs), -1)) for each in stds], axis=-1), axis=-1)
    shown = std[np.isfinite(std) & (std > 0)]
    # Near the expansion point the std falls to the rounding error, which would take up most of the colour scale.
    low, high = np.quantile(shown, [_COLOUR_FLOOR_QUANTILE, 1]) if shown.size else (1, 1)
    mesh = ax.pcolormesh(xs, ys, np.ma.masked_invalid(np.maximum(std, low)), norm="log", vmin=low, vmax=high)
    if tolerance is not None and 0 < np.mean(std < tolerance) < 1:
        ax.contour(xs, ys, np.fmin(std, 2 * tolerance), [tolerance], colors="red")
    _label_axes(ax, inputs)
    return mesh


def pieces(ax: "Axes", surrogate: Surrogate, *, color: "ColorType" = "black") -> None:
    """Outline the pieces of a surrogate of one or two variables. Those with an infinite variance are filled.

    Args:
        ax: The matplotlib axes to draw on.
        surrogate: The result of `approximate`.
        color: The matplotlib colour of the outlines.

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
        raise ValueError(f"`surrogate` must be a function of one or two variables, got {corners.shape[2]}.")
    is_line = corners.shape[2] == 1
    xs, ys = corners[..., 0], np.tile([0, 1], (len(corners), 1)) if is_line else corners[..., 1]
    outlines = np.stack([xs[:, [0, 1, 1, 0]], ys[:, [0, 0, 1, 1]]], axis=-1)
    fills = ["none" if known else "lightgrey" for known in is_known]
    transform = ax.get_xaxis_transform() if is_line else ax.transData
    ax.add_collection(
        PolyCollection(list(outlines), facecolors=fills, edgecolors=color, linewidths=0.3, transform=transform)
    )
    _label_axes(ax, input_layout(surrogate))
    ax.autoscale_view()


def _index_among(names: list[str], argument: str, choice: int | str | None) -> int:
    if choice in names:
        return names.index(choice)
    if choice in range(len(names)) or (choice is None and len(names) == 1):
        return int(choice or 0)
    raise ValueError(f"`{argument}` must be the name or the index of one of {names[:_MAX_BARS]}, got {choice!r}.")


def _require_unbatched(name: str, batch: tuple[int, ...]) -> None:
    if batch:
        raise ValueError(f"`{name}` holds a batch. Draw one member, as in `jax.tree.map(lambda x: x[0], {name})`.")


def _output_index(result: Propagation, output: int | str | None) -> int:
    if not isinstance(result, Propagation):
        raise TypeError(f"`result` must come from `tj.propagate`, got a {type(result).__name__}.")
    _require_unbatched("result", result.status.shape)
    return _index_among(layouts(result)[1].names("f"), "output", output)


def distribution(
    ax: "Axes",
    result: Propagation,
    *,
    output: int | str | None = None,
    level: float = 0.95,
    shortest: bool = False,
    color: "ColorType | None" = None,
) -> None:
    """Draw the density of one output as a histogram, with its coverage interval.

    Args:
        ax: The matplotlib axes to draw on.
        result: The result of `propagate`.
        output: Which output to draw, if there are several: its name as `print(result)` shows it, or its index in the
            flattened leaves.
        level: The probability of the coverage interval.
        shortest: Whether to draw the shortest such interval. By default both tails have the same probability.
        color: The matplotlib colour of the histogram.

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
        raise ValueError("`result` has no finite interval to draw. Check its `status` for the cause.")
    values = even_quantiles(result, index, _QUANTILES)
    margin = _HISTOGRAM_MARGIN * (high - low) or np.inf
    counts, edges = np.histogram(values, _BINS, (max(values[0], low - margin), min(values[-1], high + margin)))
    ax.stairs(counts / len(values) / np.diff(edges), edges, fill=True, alpha=0.6, color=color, label="density")
    ax.axvspan(low, high, color="black", alpha=0.1, linewidth=0, label=f"{100 * level:g}% interval")
    ax.set(xlabel=outputs.names("f")[index], ylabel="probability density")


def sensitivities(ax: "Axes", result: Propagation, *, output: int | str | None = None) -> None:
    """Draw the main and total Sobol' indices of one output as bars, for the 20 inputs with the largest totals.

    Args:
        ax: The matplotlib axes to draw on.
        result: The result of `propagate`.
        output: Which output to draw, if there are several: its name as `print(result)` shows it, or its index in the
            flattened leaves.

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
    rows, names = np.argsort(-total, kind="stable")[:_MAX_BARS], layouts(result)[0].names("x")
    ax.barh(np.arange(len(rows)) - 0.2, main[rows], 0.4, label="main effect")
    ax.barh(np.arange(len(rows)) + 0.2, total[rows], 0.4, label="total effect")
    ax.set_yticks(range(len(rows)), [names[row] for row in rows])
    ax.set(xlabel="fraction of the variance", ylim=(len(rows) - 0.5, -0.5))


def profile(
    ax: "Axes",
    fit: Laplace,
    parameter: int | str | None = None,
    *,
    level: float = 0.95,
    color: "ColorType | None" = None,
) -> None:
    """Draw one parameter's profile likelihood beside the parabola of the Laplace approximation.

    Both are drawn as the rise of the objective above its minimum. A horizontal line marks the rise at which the
    profile-likelihood interval ends.

    Args:
        ax: The matplotlib axes to draw on.
        fit: The result of `laplace`.
        parameter: Which parameter to draw, if there are several: its name as `print(fit)` shows it, or its index in the
            flattened leaves.
        level: The probability of the interval, as in `fit.interval`.
        color: The matplotlib colour of the profile.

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
    _require_unbatched("fit", fit.value.shape)
    index = _index_among(parameter_names(fit), "parameter", parameter)
    xs, (rises, parabola) = profile_curve(fit, index, level)
    ax.plot(xs, rises, color=color, label="profile")
    ax.plot(xs, parabola, "k--", linewidth=1, label="Gaussian")
    ax.axhline(rise_for(level), color="grey", linewidth=1, label=f"{100 * level:g}% level")
    ax.set(xlabel=parameter_names(fit)[index], ylabel="rise in f", ylim=(min(rises.min(), 0), 2 * rise_for(level)))
