"""f as a program, and facts about it."""

from taylorjax.tracing import custom_rules, fingerprint, flow, jaxprs
from taylorjax.tracing.compilation import compiled
from taylorjax.tracing.cpu.eager import is_eager
from taylorjax.tracing.cpu.tuned import tuned
from taylorjax.tracing.degree import degree_after, polynomial_degrees
from taylorjax.tracing.program import Program, adapted, trace

__all__ = [
    "Program",
    "adapted",
    "compiled",
    "custom_rules",
    "degree_after",
    "fingerprint",
    "flow",
    "is_eager",
    "jaxprs",
    "polynomial_degrees",
    "trace",
    "tuned",
]
