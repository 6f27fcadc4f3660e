"""Traces the user's function f to a jaxpr, flattens and analyses it, and compiles the functions that take it."""

from taylorjax.program import analysis, custom_rules, fingerprint, flattening, flow, jaxprs, library, primitives
from taylorjax.program.analysis import polynomial_degrees
from taylorjax.program.compilation import compiled
from taylorjax.program.cpu.eager import Context, current_context
from taylorjax.program.cpu.factorisations import unordered_eigh
from taylorjax.program.cpu.fusion import unfused
from taylorjax.program.cpu.tuned import tuned, vectorised
from taylorjax.program.flattening import decides
from taylorjax.program.on_demand import Cache, Source
from taylorjax.program.tracing import Program, adapted, trace

__all__ = [
    "Cache",
    "Context",
    "Program",
    "Source",
    "adapted",
    "analysis",
    "compiled",
    "current_context",
    "custom_rules",
    "decides",
    "fingerprint",
    "flattening",
    "flow",
    "jaxprs",
    "library",
    "polynomial_degrees",
    "primitives",
    "trace",
    "tuned",
    "unfused",
    "unordered_eigh",
    "vectorised",
]
