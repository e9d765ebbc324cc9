"""FFCx's kernels for a form, run on arrays of cells.

DOLFINx would assemble in its own order of each cell's vertices, into a global sparse matrix. The
solver wants each cell's dense tensor in the sorted order, so it calls the kernels itself.
"""

import platform
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from streamhhj.compilation import compile_forms
from streamhhj.discretisation.basis import Array, Indices
from streamhhj.native import kernels
from streamhhj.progress import compiling

# FFCx would round table entries that are within 1e-9 of 0 or 1.
EXACT_TABLES = {"table_atol": 1e-14, "table_rtol": 1e-14}
_TUNING = ("-march=native",) if platform.machine() == "x86_64" else ()
_INTEGRAL_TYPES = ("cell", "exterior_facet", "interior_facet")  # in the order of ufcx.h

type Coefficients = Mapping[ufl.Coefficient, Array]


class Kernel:
    """The compiled integrals of one form, which has no subdomains and no constants.

    The methods take the `nodes` of cells, (cells, nodes, 3), and the unknowns of each coefficient
    of the form, (cells, unknowns). They give one tensor for each entity, with an axis for the test
    functions and then one for the trial functions.
    """

    def __init__(self, form: ufl.Form, compiled: Any, module: Any) -> None:
        self._module = module  # it owns the code
        self._shape = [argument.ufl_element().dim for argument in form.arguments()]
        positions = compiled.original_coefficient_positions
        self._coefficients = [
            form.coefficients()[positions[i]] for i in range(compiled.num_coefficients)
        ]
        self._addresses = {}
        for number, name in enumerate(_INTEGRAL_TYPES):
            first, end = (compiled.form_integral_offsets[number + i] for i in (0, 1))
            functions = [
                compiled.form_integrals[i].tabulate_tensor_float64 for i in range(first, end)
            ]
            self._addresses[name] = [int(module.ffi.cast("intptr_t", f)) for f in functions]

    def on_cells(self, nodes: Array, coefficients: Coefficients | None = None) -> Array:
        """The `dx` integrals over each of the cells."""
        cells = np.arange(len(nodes))[:, None]
        return self._run("cell", cells, np.zeros_like(cells), nodes, coefficients)

    def on_sides(
        self, sides: Indices | int, nodes: Array, coefficients: Coefficients | None = None
    ) -> Array:
        """The `ds` integrals over one side of each of the cells."""
        cells = np.arange(len(nodes))[:, None]
        sides = np.broadcast_to(sides, len(nodes))[:, None]
        return self._run("exterior_facet", cells, sides, nodes, coefficients)

    def between(
        self, cells: Indices, sides: Indices, nodes: Array, coefficient: Coefficients
    ) -> Array:
        """The `dS` integrals between pairs of cells; `cells` and `sides` are (facets, 2).

        Each axis of a tensor has the first cell's functions, then the second's. The form has one
        coefficient.
        """
        return self._run("interior_facet", cells, sides, nodes, coefficient)

    def _run(
        self, kind: str, cells: Indices, sides: Indices, nodes: Array, given: Coefficients | None
    ) -> Array:
        count, cells_each = cells.shape
        shape = [cells_each * size for size in self._shape]
        tensors = np.zeros((count, *shape))
        columns = [(given or {})[coefficient] for coefficient in self._coefficients]
        packed = (
            columns[0] if len(columns) == 1 else np.hstack([np.zeros((len(nodes), 0)), *columns])
        )
        for address in self._addresses[kind]:
            kernels().run_form(
                address,
                count,
                cells_each,
                np.ascontiguousarray(cells, dtype=np.int32),
                np.ascontiguousarray(sides, dtype=np.int32),
                prod(nodes.shape[1:]),
                np.ascontiguousarray(nodes),
                packed.shape[1],
                np.ascontiguousarray(packed),
                prod(shape),
                tensors,
            )
        return tensors


def compile_kernels(comm: MPI.Comm, *forms: ufl.Form, optimise: int = 2) -> list[Kernel]:
    """A kernel for each form. Collective.

    `optimise` is the C compiler's level. Kernels that run once, for a reference tensor, are not
    worth any.
    """
    flags = (f"-O{optimise}", "-g0", *_TUNING * bool(optimise))
    with compiling():
        compiled, module = compile_forms(comm, forms, EXACT_TABLES, flags)
    return [Kernel(form, code, module) for form, code in zip(forms, compiled, strict=True)]
