"""The kinds of record that a file may hold, each with its name and its fields in the file.

These names are the file format, and need not match the Python names. To change what one means, raise `archive.VERSION`
and keep reading the old version.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from taylorjax import kernels
from taylorjax.differentiation import Derivatives, flat_derivatives
from taylorjax.errors import (
    Branches,
    ColumnRange,
    DefaultProcess,
    Edges,
    ErrorSources,
    Polynomials,
    PortableOperation,
    ReplayCode,
    UnstoredLookahead,
)
from taylorjax.inference import GaussianProcess, LookaheadProcess, OrthogonalProcess, TaylorProcess, constant
from taylorjax.layout import Layout, PyTree
from taylorjax.polynomials import multiindex
from taylorjax.posterior import Frame, Posterior, with_hyperparameters
from taylorjax.program.flow import Carry, Loop, Stack, Step
from taylorjax.program.jaxprs import reached
from taylorjax.surrogate import Surrogate, is_well_formed

_SAVE_THE_DATA = "Save `tj.derivatives(f, a, order + 2)` instead, and give them to `tj.calibrate` after loading"


def refuse(reason: str, cure: str = _SAVE_THE_DATA) -> NoReturn:
    raise TypeError(f"`thing` cannot be saved: {reason}. {cure}.")


class Record(NamedTuple):
    """How one class is stored."""

    kind: type
    fields: list[str]  # the names of its fields in the file
    split: Callable[[Any], Sequence[object]]  # from an instance to the values of those fields
    join: Callable[..., object]  # from those values back to an instance


def _fields_of(thing: Any) -> Sequence[object]:
    return thing if isinstance(thing, tuple) else [getattr(thing, each.name) for each in dataclasses.fields(thing)]


def _record(
    kind: type,
    fields: str,
    split: Callable[[Any], Sequence[object]] = _fields_of,
    join: Callable[..., object] | None = None,
) -> Record:
    """Describe a class. By default `fields` names the fields of the dataclass or named tuple, in their order."""
    return Record(kind, fields.split(), split, join or kind)


def _kernel_record(kind: type[kernels.Kernel], fields: str = "sigma lam") -> Record:
    def split(kernel: kernels.Kernel) -> list[object]:
        if callable(getattr(kernel, "c", None)):
            refuse("the kernel's `c` is a function, which is code", f"{_SAVE_THE_DATA}, with the kernel")
        return [getattr(kernel, name) for name in fields.split()]

    # Bypass the constructor: a batch of kernels, or an estimate that set a flag, need not pass its checks.
    return _record(
        kind, fields, split, lambda *values: object.__new__(kind).replace(**dict(zip(fields.split(), values)))
    )


def _split_layout(layout: Layout) -> list[object]:
    structure = layout.treedef.unflatten(range(len(layout.shapes)))
    return [structure, layout.shapes]


def _join_layout(structure: PyTree, shapes: tuple[tuple[int, ...], ...]) -> Layout:
    layout = Layout(jax.tree.structure(structure), shapes)
    if layout.treedef.num_leaves != len(shapes) or not 0 < layout.size <= multiindex.MAX_TABLE_ENTRIES:
        raise ValueError(
            "the shape of a point or of a value is past the size limit, or does not match its pytree structure"
        )
    return layout


def _constant_prior_mean(frame: Frame) -> jax.Array:
    """The value of the prior mean, which can be saved only if it does not depend on x."""
    traced = jax.make_jaxpr(frame.prior_mean)(frame.origin).jaxpr  # type: ignore[arg-type]
    if any(reached(traced, traced.invars)):
        refuse("its `prior_mean` is a function, which is code", f"{_SAVE_THE_DATA}, with the `prior_mean`")
    return frame.prior_mean(frame.origin)  # type: ignore[misc]


def _split_frame(frame: Frame) -> list[object]:
    value: Callable[[Frame], jax.Array] = _constant_prior_mean
    for _ in frame.origin.shape[:-1]:
        value = jax.vmap(value)
    return [frame.origin, None if frame.prior_mean is None else value(frame), frame.inputs, frame.outputs]


def _join_frame(origin: jax.Array, prior_mean: jax.Array | None, inputs: Layout, outputs: Layout) -> Frame:
    function: Any = None if prior_mean is None else jax.tree_util.Partial(constant, value=prior_mean)
    return Frame(origin, function, inputs, outputs)


def _split_step(step: Step) -> list[object]:
    name = "copy" if step.name == "fusion_barrier" else step.name  # The barrier is an identity, and only a hint to XLA.
    operation = step.eqn and PortableOperation.of(name, step.params)
    if step.eqn and not operation:
        refuse(f"its error bars replay an operation of f, `{step.name}`, that a file cannot hold")
    return [name, step.operands, step.results, operation, step.literal, step.loop]


def _join_derivatives(*fields: Any) -> Derivatives:
    data = Derivatives(*fields)
    table, flags, outputs, point, inputs = flat_derivatives(data)
    rows = multiindex.count(inputs.size, multiindex.check_order(inputs.size, data.order))
    if (np.shape(table), np.shape(point)) != ((*flags.shape, rows, outputs.size), (*flags.shape, inputs.size)):
        raise ValueError("its derivatives do not have the size that their order gives")
    return data


def _join_surrogate(*fields: Any) -> Surrogate:
    if not is_well_formed(surrogate := Surrogate(*fields)):
        raise ValueError("its pieces do not fit together")
    return surrogate


def _refuse_unstored(_: UnstoredLookahead) -> NoReturn:
    refuse(
        "its look-ahead is too large to store, so it holds f, which is code",
        "Expand with `lookahead=0`, or save `post.data`",
    )


RECORDS = {
    "Derivatives": _record(Derivatives, "point table flags order inputs outputs", join=_join_derivatives),
    "Surrogate": _record(Surrogate, "box nodes corners tables bars flags order inputs outputs", join=_join_surrogate),
    "Posterior": _record(
        Posterior, "kernel process frame data flags", lambda post: _fields_of(with_hyperparameters(post))
    ),
    "Layout": _record(Layout, "structure shapes", _split_layout, _join_layout),
    "Frame": _record(Frame, "origin prior_mean inputs outputs", _split_frame, _join_frame),
    "TaylorProcess": _record(TaylorProcess, "kernel coefficients order coefficient_std"),
    "GaussianProcess": _record(GaussianProcess, "kernel coefficients order prior_std observed_space"),
    "OrthogonalProcess": _record(OrthogonalProcess, "kernel coefficients order coefficient_std"),
    "LookaheadProcess": _record(LookaheadProcess, "known ahead"),
    "DefaultProcess": _record(DefaultProcess, "known ahead hazards top"),
    "Unstored": _record(UnstoredLookahead, "", _refuse_unstored),
    "Hazards": _record(ErrorSources, "is_complete flags rounding branches edges"),
    "Edges": _record(Edges, "margins reaches"),
    "Polynomials": _record(Polynomials, "table is_complete"),
    "Branches": _record(Branches, "inputs weights jump script"),
    "Script": _record(
        ReplayCode, "steps places coupled is_closed", lambda x: [x.steps, x.places, x.coupled, x.is_closed]
    ),
    "Place": _record(ColumnRange, "key group start shape dtype"),
    "Step": _record(Step, "name operands results operation literal loop", _split_step),
    "Operation": _record(PortableOperation, "name params"),
    "Loop": _record(Loop, "body carry xs ys length reverse test goes_on"),
    "Carry": _record(Carry, "start before after end"),
    "Stack": _record(Stack, "whole row"),
    "Exponential": _kernel_record(kernels.Exponential),
    "Bessel": _kernel_record(kernels.Bessel),
    "Szego": _kernel_record(kernels.Szego),
    "Bergman": _kernel_record(kernels.Bergman),
    "Gaussian": _kernel_record(kernels.Gaussian),
    "Polynomial": _kernel_record(kernels.Polynomial, "degree sigma lam"),
    "InnerProductKernel": _kernel_record(kernels.InnerProductKernel, "c log max_terms sigma lam"),
    "Periodic": _kernel_record(kernels.Periodic, "smoothness sigma"),
    "Mehler": _kernel_record(kernels.Mehler, "rho sigma"),
}
