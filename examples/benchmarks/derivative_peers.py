"""Fast drivers for heyoka, GTPSA and DACE. Each gives (points, N) Taylor coefficients, ordered as in taylorjax.

Each test function is written once, on NumPy arrays of objects. For heyoka the objects are its symbolic expressions. For
GTPSA and DACE they record each operation as a line of C, in a loop over the points that is compiled with `cc`.
"""

import ctypes
import importlib.metadata
import math
import pathlib
import platform
import subprocess
import tempfile
import types

import numpy as np

_FUNCTIONS = ["exp", "log", "sqrt", "sin", "cos", "tanh"]


def _namespace(make):
    return types.SimpleNamespace(sum=np.sum, **{name: np.frompyfunc(make(name), 1, 1) for name in _FUNCTIONS})


def _factorials(indices):
    return np.array([math.prod(map(math.factorial, alpha)) for alpha in indices.tolist()], float)


def _without_caches():
    import heyoka

    heyoka.llvm_state.set_diskcache_enabled(False)
    heyoka.llvm_state.clear_memcache()
    return heyoka


def heyoka_function(make_function, indices):
    """Return two functions: from points to the call to be timed, and from that call's result to coefficients."""
    hy = _without_caches()
    variables = [hy.expression(f"x{i}") for i in range(indices.shape[1])]
    f = make_function(_namespace(lambda name: getattr(hy, name)))
    tensors = hy.diff_tensors([f(np.array(variables))], diff_args=variables, diff_order=int(indices[-1].sum()))
    compiled = hy.cfunc([tensors[[0, *alpha]] for alpha in indices.tolist()], variables)

    def bind(points):
        inputs, outputs = np.ascontiguousarray(points.T), np.empty((len(indices), len(points)))
        return lambda: compiled(inputs, outputs=outputs)

    return bind, lambda outputs: outputs.T / _factorials(indices)


def heyoka_flow(field, duration, tolerance, indices):
    """Like `heyoka_function`, for an ODE's flow by its variational equations. Coefficients are (points, N, states)."""
    hy, dim = _without_caches(), indices.shape[1]
    variables, width = [hy.expression(f"x{i}") for i in range(dim)], hy.recommended_simd_size()
    system = hy.var_ode_sys(list(zip(variables, field(variables))), hy.var_args.vars, int(indices[-1].sum()))
    solver = hy.taylor_adaptive_batch(system, np.ones((dim, width)), tol=tolerance, compact_mode=True)
    start, rows = solver.state.copy(), {tuple(solver.get_mindex(i)): i for i in range(solver.dim)}
    order = np.array([[rows[i, *alpha] for i in range(dim)] for alpha in indices.tolist()])

    def solve(points):
        solver.set_time(0.0)
        solver.state[:], solver.state[:dim] = start, points.T
        solver.propagate_until(duration)
        return solver.state.T.copy()

    def bind(points):
        return lambda: np.concatenate([solve(each) for each in points.reshape(-1, width, dim)])

    return bind, lambda outputs: outputs[:, order] / _factorials(indices)[:, None]


class _Number:
    """`factor` times the series in the C variable `slot`. Scaling is deferred to the next sum, which saves a pass."""

    def __init__(self, lines, slot, factor=1.0):
        self.lines, self.slot, self.factor = lines, slot, factor

    def made_by(self, name, *arguments, factor=1.0):
        slot = f"t[{len(self.lines)}]"
        self.lines.append(f"{name}({', '.join(map(str, arguments))}, {slot});")
        return _Number(self.lines, slot, factor)

    @property
    def plain(self):
        return self.slot if self.factor == 1 else self.made_by("SCALE", self.slot, self.factor).slot

    def __add__(self, other):
        if isinstance(other, _Number):
            return self.made_by("SUM", self.slot, self.factor, other.slot, other.factor)
        return self.made_by("SHIFT", self.slot, other / self.factor, factor=self.factor) if other else self

    def __mul__(self, other):
        if isinstance(other, _Number):
            return self.made_by("MUL", self.slot, other.slot, factor=self.factor * other.factor)
        return _Number(self.lines, self.slot, self.factor * other)

    def __truediv__(self, other):
        return self.made_by("DIV", self.slot, other.slot, factor=self.factor / other.factor)

    def __neg__(self):
        return self * -1.0

    def __sub__(self, other):
        return self + -other

    __radd__, __rmul__ = __add__, __mul__


_GTPSA = """
#include "mad_tpsa.h"
static tpsa_t *t[SLOTS];
static int where[N];
#define SUM(x, a, y, b, r) mad_tpsa_axpbypc(a, x, b, y, 0, r)
#define SHIFT(x, c, r) mad_tpsa_axpb(1, x, c, r)
#define VARIABLE(i, r) mad_tpsa_setvar(r, point[i], i + 1, 1)
#define READ(r) double all[N]; mad_tpsa_getv(r, 0, N, all); for (int i = 0; i < N; i++) row[i] = all[where[i]]
void prepare(const unsigned *indices) {
  const desc_t *d = mad_desc_newv(DIM, ORDER);
  for (int i = 0; i < SLOTS; i++) t[i] = mad_tpsa_newd(d, ORDER);
  for (int i = 0; i < N; i++) {
    ord_t alpha[DIM];
    for (int j = 0; j < DIM; j++) alpha[j] = indices[i * DIM + j];
    where[i] = mad_tpsa_idxm(t[0], DIM, alpha);
  }
}
"""
_DACE = """
#include <string.h>
typedef struct { double value; unsigned index; } term;
typedef struct { unsigned length, room; term *terms; } da;
void daceInitialize(unsigned, unsigned), daceAllocateDA(da *, unsigned), daceCreateVariable(da *, unsigned, double);
void daceWeightedSum(da *, double, da *, double, da *), daceAddDouble(da *, double, da *);
void daceMultiplyDouble(da *, double, da *), daceMultiply(da *, da *, da *), daceDivide(da *, da *, da *);
void daceExponential(da *, da *), daceLogarithm(da *, da *), daceSquareRoot(da *, da *), daceSine(da *, da *);
void daceCosine(da *, da *), daceHyperbolicTangent(da *, da *);
unsigned daceEncode(const unsigned *);
static da t[SLOTS][1];
static int where[N];
#define SUM daceWeightedSum
#define SHIFT daceAddDouble
#define VARIABLE(i, r) daceCreateVariable(r, i + 1, 1), daceAddDouble(r, point[i], r)
#define READ(r) memset(row, 0, sizeof(double[N])); \\
  for (unsigned i = 0; i < r->length; i++) row[where[r->terms[i].index]] = r->terms[i].value
void prepare(const unsigned *indices) {
  daceInitialize(ORDER, DIM);
  for (int i = 0; i < SLOTS; i++) daceAllocateDA(t[i], 0);
  for (int i = 0; i < N; i++) where[daceEncode(indices + i * DIM)] = i;
}
"""
_LOOP = """
void run(int count, const double *point, double *row) {{
  for (int p = 0; p < count; p++, point += DIM, row += N) {{
    {}
  }}
}}
"""
# For each engine: its distribution with the paths of its library and headers, its C prelude, and its C functions.
_ENGINES = {
    "GTPSA": (
        ("madng-tpsa", "madng_tpsa/lib/libmadng_tpsa.so", "madng_tpsa/include"),
        _GTPSA,
        [f"mad_tpsa_{name}" for name in ["scl", "mul", "div", *_FUNCTIONS]],
    ),
    "DACE": (
        ("daceypy", f"daceypy/lib/dace_linux-{platform.machine()}.so", "daceypy"),
        _DACE,
        "daceMultiplyDouble daceMultiply daceDivide daceExponential daceLogarithm daceSquareRoot daceSine daceCosine "
        "daceHyperbolicTangent".split(),
    ),
}


def c_function(peer, make_function, indices):
    """Like `heyoka_function`, for the `peer` "GTPSA" or "DACE"."""
    (distribution, *paths), prelude, names = _ENGINES[peer]
    library, headers = map(importlib.metadata.distribution(distribution).locate_file, paths)
    (size, dim), start = indices.shape, _Number([], None)
    f = make_function(_namespace(lambda name: lambda x: x.made_by(name.upper(), x.plain)))
    result = f(np.array([start.made_by("VARIABLE", i) for i in range(dim)])).plain
    macros = {"DIM": dim, "ORDER": indices[-1].sum(), "N": size, "SLOTS": len(start.lines)}
    macros |= dict(zip(["SCALE", "MUL", "DIV", *map(str.upper, _FUNCTIONS)], names))
    with tempfile.TemporaryDirectory() as folder:
        built, flags = pathlib.Path(folder, "loop.so"), [f"-D{name}={value}" for name, value in macros.items()]
        source = prelude + _LOOP.format("\n    ".join([*start.lines, f"READ({result});"]))
        command = ["cc", "-O2", "-shared", "-fPIC", f"-I{headers}", *flags, "-xc", "-", "-o", built]
        subprocess.run(command, input=source, text=True, check=True)
        ctypes.CDLL(library, ctypes.RTLD_GLOBAL)
        loop = ctypes.CDLL(built)
    loop.prepare(np.ascontiguousarray(indices, np.uint32).ctypes)

    def bind(points):
        outputs = np.empty((len(points), size))
        return lambda: (loop.run(len(points), points.ctypes, outputs.ctypes), outputs)[1]

    return bind, lambda outputs: outputs
