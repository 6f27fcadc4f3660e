"""Converts a result to JSON and a list of arrays, and back. Nothing in the JSON names code to import or to run."""

import collections
import sys
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from taylorjax.kernels import Kernel
from taylorjax.storage.records import RECORDS, refuse

_NAMES = {record.kind: name for name, record in RECORDS.items()}
_SEQUENCES = {"list": list, "tuple": tuple}
_MAPPINGS = {"dict": dict, "OrderedDict": collections.OrderedDict}


def checked_dtype(name: str | np.dtype) -> np.dtype:
    """The dtype with this name, which must be boolean, integer or real."""
    dtype = np.dtype(name)
    if dtype.kind not in "biuf":
        raise ValueError(f"it holds the dtype {dtype}, which is not boolean, integer or real")
    return dtype


def _plain_key(key: object) -> object:
    """Convert NumPy scalars in a dict key to equal Python scalars. They would be read back as unhashable arrays."""
    if type(key) is tuple:
        return tuple(map(_plain_key, key))
    return key.item() if isinstance(key, np.generic | np.ndarray) else key


def _named_tuple(module: str, name: str, fields: list[str]) -> type | None:
    """The named tuple class with this name and these fields, or None. Only modules already imported are searched."""
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    is_match = isinstance(found, type) and issubclass(found, tuple) and getattr(found, "_fields", ()) == tuple(fields)
    return found if is_match else None


def _dtype_name(dtype: np.dtype) -> str:
    if dtype.kind not in "biuf":
        refuse(f"its error bars replay decisions of f in {dtype}, a dtype that a file cannot hold")
    return dtype.name


def encode(thing: Any, arrays: list[np.ndarray]) -> object:
    """Return `thing` as JSON data. Its arrays are appended to `arrays`, and the JSON refers to them by index."""
    kind = type(thing)

    def each(things: Iterable[object]) -> list[object]:
        return [encode(part, arrays) for part in things]

    if isinstance(thing, jax.core.Tracer):
        refuse("it is traced", "Save it outside `jit`, `vmap` and `grad`")
    if thing is None or kind in (bool, int, str):
        return thing
    if kind is float:
        return {"kind": "float", "value": repr(thing)}
    if isinstance(thing, np.dtype):
        return {"kind": "dtype", "name": _dtype_name(thing)}
    if isinstance(thing, jax.Array | np.ndarray | np.generic):
        arrays.append(np.asarray(thing, _dtype_name(thing.dtype), order="C"))
        return {"kind": "array", "index": len(arrays) - 1}
    if kind in _NAMES:
        record = RECORDS[_NAMES[kind]]
        return {"kind": _NAMES[kind], "fields": dict(zip(record.fields, each(record.split(thing)), strict=True))}
    if kind in _SEQUENCES.values():
        return {"kind": kind.__name__, "items": each(thing)}
    if kind in _MAPPINGS.values():
        return {"kind": kind.__name__, "keys": each(map(_plain_key, thing)), "items": each(thing.values())}
    where = [kind.__module__, kind.__qualname__, list(getattr(kind, "_fields", ()))]
    if _named_tuple(*where) is kind:  # type: ignore[arg-type]
        return {"kind": "namedtuple", "class": where, "items": each(thing)}
    if isinstance(thing, Kernel):
        refuse(
            f"its kernel, a {kind.__name__}, holds code", "Save the data instead, and condition on them after loading"
        )
    refuse(
        f"it holds a {kind.__name__}, which only code can rebuild",
        "Let f take and return arrays, dicts, lists, tuples, or named tuples that a module defines",
    )


def decode(node: object, array: Callable[[int], np.ndarray]) -> Any:
    """Invert `encode`. `array` returns the array with a given index."""

    def each(nodes: Iterable[object]) -> list[Any]:
        return [decode(part, array) for part in nodes]

    if not isinstance(node, dict):
        return node
    match kind := node["kind"]:
        case "float":
            return float(node["value"])
        case "dtype":
            return checked_dtype(node["name"])
        case "array":
            return array(node["index"])
        case "list" | "tuple":
            return _SEQUENCES[kind](each(node["items"]))
        case "dict" | "OrderedDict":
            return _MAPPINGS[kind](zip(map(_plain_key, each(node["keys"])), each(node["items"]), strict=True))
        case "namedtuple":
            module, name, fields = node["class"]
            found = _named_tuple(module, name, fields)
            found = found or collections.namedtuple(name.split(".")[-1], fields, rename=True)
            return tuple.__new__(found, each(node["items"]))
    return RECORDS[kind].join(*each(node["fields"][name] for name in RECORDS[kind].fields))
