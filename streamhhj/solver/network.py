"""Smooth fields round any number of handles, at a cost in proportion to the cells.

Each rank splits its cells into *aggregates*, about as large as the pores. They are the nodes of a
network whose links are sheets (see `discretisation.sheets`): those between two aggregates, those on
an opening, and those across a handle inside one aggregate. A divergence-free field with no net flux
through any link is a curl. So one field for each link completes the stream functions, whatever the
aggregates are.

A link's field has a unit flux through its sheet and none through the others. In the aggregates on
either side it is a Darcy flow, from a source spread over the one to a sink spread over the other.
Strengths c give a divergence-free field if B c = 0, where B is the network's incidence matrix.
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse as sp
from scipy.sparse.linalg import splu

from streamhhj.discretisation import sheets
from streamhhj.discretisation.basis import Array, Indices
from streamhhj.discretisation.cycle_fields import CycleFields
from streamhhj.discretisation.dual_graph import Trees
from streamhhj.discretisation.halo import Halo
from streamhhj.discretisation.space import StreamSpace
from streamhhj.native import kernels
from streamhhj.solver import factorisation, sparse
from streamhhj.solver.options import Options, solve_array

# A seed keeps other seeds out of a ball of this many times w^(dim/2), for the permeability w.
BALL = 200
FEWEST_IN_BALL, MOST_IN_BALL = 300, 10_000  # cells
LEAST_FLATNESS = 0.3  # of a sheet's profile: its vector area over its area
MOST_COPIED = 5000  # rows


class Network(CycleFields):
    """The links' fields, for a `permeability` on each cell and the Darcy flow's cell `stiffness`.

    `incidence` is B, less one node of each closed component, so that its rows are independent.
    """

    def __init__(
        self, space: StreamSpace, permeability: Array, stiffness: Array, options: Options
    ) -> None:
        cells = space.cells
        trees = _aggregates(space, permeability)
        links = _links(space, trees)
        flows = _LocalFlows(space, trees, links, stiffness)
        halo, column = _number_links(space, links)
        fields = flows.fields(_profiles(space, links, permeability), permeability * cells.volumes)
        super().__init__(fields[:, np.argsort(column)], halo)

        roots = space.forest.roots
        grounded = flows.aggregate[roots[space.forest.closed[space.forest.component[roots]]]]
        nodes = flows.incidence[np.setdiff1d(np.arange(flows.incidence.shape[0]), grounded)].tocoo()
        first = cells.comm.scan(nodes.shape[0]) - nodes.shape[0]
        entries = first + nodes.row, halo.numbers[column[nodes.col]], nodes.data
        self.incidence = sparse.from_entries(cells.comm, (nodes.shape[0], halo.owned), *entries)
        laplacian = self.incidence.matTransposeMult(self.incidence)
        self._laplacian = factorised(laplacian, "darcy_network_", options)
        self._strengths, self._excess = self.incidence.createVecs()

    def balanced(self, strengths: Array) -> Array:
        """c - B^T (B B^T)^-1 B c. Collective."""
        self._strengths.array[:] = strengths
        self.incidence.mult(self._strengths, self._excess)
        self._excess.array[:] = solve_array(self._laplacian, self._excess.array_r)
        self.incidence.multTranspose(self._excess, self._strengths)
        return strengths - self._strengths.array_r


def factorised(matrix: PETSc.Mat, block: str, options: Options) -> PETSc.KSP:
    """The solver `block` for a positive definite matrix on a network, or on a few cycles.

    A parallel factorisation of a small matrix would spend its time in messages, so each rank then
    factorises a copy.
    """
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    defaults = factorisation.cholesky(matrix.comm)
    if matrix.comm.size > 1 and matrix.size[0] <= MOST_COPIED:
        defaults["pc_type"] = "redundant"
        defaults |= factorisation.cholesky(MPI.COMM_SELF, prefix="redundant_")
    return options.ksp(block, matrix, defaults)


def _aggregates(space: StreamSpace, permeability: Array) -> Trees:
    """One tree for each aggregate, grown from the middle of a pore.

    Distance counts in units of the pore's width, so two trees tend to meet in a throat.
    """
    cells, graph = space.cells, space.forest.graph
    volumes = cells.volumes / cells.length**cells.dim
    in_ball = BALL * permeability ** (cells.dim / 2) / volumes
    reach = in_ball.clip(FEWEST_IN_BALL, MOST_IN_BALL).astype(np.int32)
    widest_first = np.argsort(-permeability).astype(np.int32)
    seeds = np.empty(cells.count, dtype=np.int32)
    count = kernels().spread_seeds(
        cells.count, widest_first, graph.sides, graph.neighbours, reach, seeds
    )
    centres = cells.corners.mean(axis=1) / cells.length
    steps = np.linalg.norm(centres[graph.neighbours] - centres[:, None], axis=2)
    costs = steps / np.sqrt(permeability[:, None] + permeability[graph.neighbours])
    return graph.shortest_paths(costs, seeds[:count], np.ones(count))


def _links(space: StreamSpace, trees: Trees) -> sheets.Sheets:
    """The sheets at this rank's aggregates. The two ranks at a sheet find the same one."""
    cells = space.cells
    children = np.flatnonzero(trees.parent >= 0)
    in_trees = cells.facet_halo.accumulate(cells.facets[children, trees.parent[children]]) > 0
    cut = sheets.peel(cells, space.passable & ~in_trees, space.free_ridges)
    at_own_cells = np.flatnonzero(space.forest.graph.slots[:, 0] >= 0)
    return sheets.join(cells, cut, at_own_cells, space.free_ridges)


def _number_links(space: StreamSpace, links: sheets.Sheets) -> tuple[Halo, Indices]:
    """The links' halo, in which a link goes with its leader, and each link's place in it."""
    facets = space.cells.facet_halo
    is_owned = links.leaders < facets.owned
    owned, ghosts = links.leaders[is_owned], links.leaders[~is_owned]
    numbers = np.zeros(facets.owned, dtype=np.int64)
    numbers[owned] = space.comm.scan(len(owned)) - len(owned) + np.arange(len(owned))
    halo = Halo(space.comm, len(owned), facets.extended(numbers)[ghosts], facets.owners[ghosts])
    return halo, np.argsort(np.argsort(~is_owned, kind="stable"))


def _profiles(space: StreamSpace, links: sheets.Sheets, permeability: Array) -> Array:
    """The flux through each of the links' facets, for a unit flux through each link.

    It is that of the velocity w d, where d is the sheet's mean normal. A sheet that is too bent to
    have one gets some flow along its own normals too.
    """
    cells = space.cells
    weighted = space.forest.graph.areas() * (permeability[:, None] * cells.outward)[:, :, None]
    areas = cells.facet_halo.accumulate(cells.facets, weighted)[links.facets] * links.signs[:, None]
    sizes = np.linalg.norm(areas, axis=1)
    places = links.sheet, np.arange(len(sizes))
    by_link = sp.csr_array((np.ones(len(sizes)), places), shape=(links.count, len(sizes)))
    normals = (by_link @ areas) / (by_link @ sizes)[:, None]
    bent = (LEAST_FLATNESS - np.linalg.norm(normals, axis=1)).clip(0)
    flux = np.sum(areas * normals[links.sheet], axis=1) + sizes * bent[links.sheet]
    return links.signs * flux / (by_link @ flux)[links.sheet]


class _LocalFlows:
    """Darcy flows inside the aggregates, with given fluxes through the links.

    The unknowns are the Crouzeix-Raviart pressures on the facets, with one for each side of a link.

    Attributes:
        aggregate: The aggregate of each cell.
        incidence: (aggregates, links): 1 where a link's flux leaves, and -1 where it enters.
    """

    def __init__(
        self, space: StreamSpace, trees: Trees, links: sheets.Sheets, stiffness: Array
    ) -> None:
        self._space, self._trees, self._links, self._stiffness = space, trees, links, stiffness
        cells = space.cells
        roots, self.aggregate = np.unique(trees.root, return_inverse=True)

        # The *ports* are the cells' sides that lie on links.
        member = np.full(cells.facet_halo.size, -1)
        member[links.facets] = np.arange(len(links.facets))
        self._ports = np.nonzero(member[cells.facets] >= 0)
        self._member = member[cells.facets[self._ports]]
        self._unknowns = cells.facets.copy()
        self._unknowns[self._ports] = cells.facet_halo.size + np.arange(len(self._member))
        self._size = cells.facet_halo.size + len(self._member)

        places = self.aggregate[self._ports[0]], links.sheet[self._member]
        leaving = cells.outward[self._ports] * links.signs[self._member]
        shape = len(roots), links.count
        self._touching = sp.csr_array((np.ones(len(leaving)), places), shape=shape)
        self.incidence = sp.csr_array((leaving, places), shape=shape).sign()

        self._free = np.zeros(self._size, dtype=bool)
        self._free[self._unknowns] = True
        self._free[self._unknowns[roots, 0]] = False
        self._factors = splu(
            self._matrix(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    def _matrix(self) -> sp.csc_array:
        rows, columns = np.broadcast_arrays(self._unknowns[:, :, None], self._unknowns[:, None])
        kept = self._free[rows] & self._free[columns]
        shape = self._size, self._size
        matrix = sp.csc_array((self._stiffness[kept], (rows[kept], columns[kept])), shape=shape)
        return sp.csc_array(matrix + sp.diags_array(1e-14 * matrix.diagonal() + ~self._free))

    def fields(self, profiles: Array, weights: Array) -> sp.csr_array:
        """(facets, links), for the links' `profiles`, and sources in proportion to `weights`."""
        cells, links, touching = self._space.cells, self._links, self._touching
        shares = weights / np.bincount(self.aggregate, weights)[self.aggregate]
        inner = self._space.passable & (self._space.forest.graph.slots[:, 0] >= 0)
        inner[links.facets] = False
        facets = np.flatnonzero(inner).astype(np.int32)
        home = self.aggregate[self._space.forest.graph.slots[facets, 0] // (cells.dim + 1)]

        # One solve serves the first link of every aggregate, the next their second, and so on.
        entries = [(profiles, links.facets, links.sheet)]
        degrees = np.diff(touching.indptr)
        for turn in range(degrees.max(initial=0)):
            busy = np.flatnonzero(degrees > turn)
            link, leaving = np.full(len(degrees), -1, dtype=np.int32), np.zeros(len(degrees))
            link[busy] = touching.indices[touching.indptr[busy] + turn]
            leaving[busy] = self.incidence[busy, link[busy]]
            open_ports = link[self.aggregate[self._ports[0]]] == links.sheet[self._member]
            flux = self._flow(profiles[self._member] * open_ports, leaving[self.aggregate] * shares)
            used = link[home] >= 0
            entries.append((flux[facets[used]], facets[used], link[home[used]]))
        values, rows, columns = (np.concatenate(column) for column in zip(*entries, strict=True))
        return sp.csr_array((values, (rows, columns)), shape=(cells.facet_halo.size, links.count))

    def _flow(self, port_flux: Array, source: Array) -> Array:
        """The flux at each unknown, for those at the ports and the `source` out of each cell."""
        cells, trees, sides = self._space.cells, self._trees, self._space.cells.dim + 1
        first_port = cells.facet_halo.size
        driven = np.repeat(source[:, None] / sides, sides, axis=1)
        load = np.bincount(self._unknowns.ravel(), driven.ravel(), self._size)
        load[first_port:] -= cells.outward[self._ports] * port_flux
        pressure = self._factors.solve(load * self._free)
        outflow = driven - np.einsum("cij,cj->ci", self._stiffness, pressure[self._unknowns])

        flux = np.zeros(self._size)
        flux[self._unknowns] = cells.outward * outflow
        flux[:first_port] *= self._space.passable
        flux[first_port:] = port_flux
        graph = sides, self._unknowns, cells.outward, trees.parent
        kernels().balance(cells.count, trees.order, *graph, flux, source)
        return flux
