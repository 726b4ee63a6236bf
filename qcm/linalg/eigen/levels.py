"""The lowest levels of a sparse Hermitian matrix, or of a spectral grid.

Between levels that are equal, or nearly so, any change in the arithmetic gives other vectors. So
the arithmetic that leads to level n depends on the matrix and on n, and never on how many levels
were asked for.
"""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy import sparse

from qcm.arrays import EPS, Array, SparseArray, require_memory
from qcm.linalg.eigen import davidson, lanczos
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.matrices.structure import Structure
from qcm.linalg.products.mixed import MixedOperators, block_matrix
from qcm.linalg.transforms.spectral import Spectral

_DENSE_ROWS = 500  # (dim/this)² levels by Lanczos cost about as much as all of them by LAPACK
_MESH = 8  # bandwidth²/dim of a plane mesh, even a periodic one, is below this: its LU is cheap
_WALL = 1e6  # a row this much larger than an ordinary one is a wall, or a hole
_LOW_ROWS = 15  # an ordinary row is the median of this many lowest ones, so a few may be holes
_NEGLIGIBLE = 1e-11  # an overlap
# Gaps, relative to the couplings and the energy:
_DEGENERATE = 64 * EPS  # rounding alone
_CLUSTERED = 1e-12  # inverse iteration must take such levels together
_SEPARATED = EPS / _NEGLIGIBLE  # it leaves such levels orthogonal without help


def eigenpairs(matrix: SparseArray, first: int, stop: int) -> tuple[Array, Array]:
    """Levels first … stop − 1. Each column's first large component is real and positive."""
    dim, unit = matrix.shape[0], abs(matrix).max() or 1
    require_memory(64.0 * dim * (stop - first), f"{stop - first} eigenstates", "ask for fewer")
    matrix = sparse.csr_array(matrix / unit)
    if not matrix.imag.count_nonzero():
        matrix = sparse.csr_array(matrix.real, copy=True)
    matrix.eliminate_zeros()
    vectors = _eigenvectors(matrix, first, stop)
    return _tidied(unit * np.vecdot(vectors.T, (matrix @ vectors).T).real, vectors)


def spectral_eigenpairs(
    kinetic: Spectral, potential: Array, first: int, stop: int
) -> tuple[Array, Array]:
    """The same for T + V. The matrix is formed only for a small grid, or for very many levels."""

    def matrix() -> SparseArray:
        return sparse.csr_array(kinetic.tocsr() + sparse.diags_array(potential))

    if (dim := len(potential)) < _DENSE_ROWS:
        return eigenpairs(matrix(), first, stop)
    require_memory(64.0 * dim * stop, f"{stop} eigenstates", "ask for fewer")
    singly, heights = (dim // _DENSE_ROWS) ** 2, potential - potential.min()
    if (limit := heights.max() / _WALL) > kinetic.eigenvalues.max():
        singly = max(singly, int(np.count_nonzero(heights < limit)))
    vectors = davidson.by_transforms(kinetic, potential, min(stop, singly)).T
    if stop > singly:
        vectors = np.hstack([vectors, _all_the_rest(matrix(), vectors)])
    rows = vectors.T[first:stop]
    return _tidied(np.array([x @ (kinetic.times(x).real + potential * x) for x in rows]), rows.T)


def mixed_eigenpairs(
    operators: MixedOperators, free: Spectral, is_gauged: bool, first: int, stop: int
) -> tuple[Array, Array]:
    """The same for a family of one member, on several surfaces or with a vector potential.

    `free` is the kinetic energy on each surface without a vector potential, and `is_gauged` says
    whether there is one.
    """
    from scipy.sparse.linalg import LinearOperator

    dim, weights = operators.dim, np.ones(1)
    if dim < _DENSE_ROWS:
        return eigenpairs(operators.matrix(weights), first, stop)
    require_memory(64.0 * dim * stop, f"{stop} eigenstates", "ask for fewer")
    times, singly = operators.multiplier(weights, 0.0), (dim // _DENSE_ROWS) ** 2
    layers = [layer for layer in operators.layers if layer.levels.any()]
    if len(layers) > 1:  # Davidson's preconditioner needs one basis for all the kinetic energy.

        def on_columns(x: Array) -> Array:
            return times(np.ascontiguousarray(x.T, complex)).T

        matrix = LinearOperator((dim, dim), on_columns, matmat=on_columns, dtype=complex)
        top = operators.bounds.center[0] + operators.bounds.radius[0]
        rows = lanczos.by_bounded_products(matrix, operators.norms[0], top, min(stop, singly))
    else:
        potential = block_matrix(operators.blocks[0])
        coupling = potential - sparse.diags_array(diagonal := potential.diagonal().real)
        kinetic = free
        if is_gauged:
            basis, levels = layers[0]
            kinetic, coupling = (
                basis.with_levels(0, levels.reshape(basis.grid)),
                coupling.astype(complex),
            )
        rows = davidson.by_transforms(kinetic, diagonal, min(stop, singly), coupling, free)
    if stop > singly:
        whole = operators.matrix(weights)
        rows = np.vstack(
            [rows, _all_the_rest(whole.real if np.isrealobj(rows) else whole, rows.T).T]
        )
    rows = rows[first:stop]
    return _tidied(np.vecdot(rows, times(rows)).real, rows.T)


def _tidied(energies: Array, vectors: Array) -> tuple[Array, Array]:
    sizes = np.abs(vectors)
    leads = vectors[np.argmax(sizes > 0.5 * sizes.max(axis=0), axis=0), np.arange(len(energies))]
    # Rounding alone can put the energies of a degenerate level out of order.
    return np.maximum.accumulate(energies), vectors * (np.abs(leads) / leads) + 0j


def _eigenvectors(matrix: SparseArray, first: int, stop: int) -> Array:
    dim = matrix.shape[0]
    structure = Structure(Operators.of([matrix], dim, True))
    if not structure.bandwidth:
        places = np.argsort(matrix.diagonal().real, kind="stable")[first:stop]
        return 1.0 * (np.arange(dim)[:, None] == places)
    if structure.bandwidth == 1:
        order = np.argsort(structure.place)
        chain = matrix[order][:, order]
        diagonal, links = chain.diagonal().real, chain.diagonal(-1)
        if (
            np.abs(links) > EPS * np.abs(diagonal[1:])
        ).all():  # In pieces, it may be all one level.
            gauge = np.cumprod(np.append(1, np.sign(links)))
            vectors = _of_chain(diagonal, np.abs(links), first, stop)
            return (np.sign(gauge)[:, None] * vectors)[structure.place]
    below_walls = _below_walls(matrix)
    singly = max((dim // _DENSE_ROWS) ** 2, below_walls)
    found = np.empty((0, dim), matrix.dtype)
    if singly:
        factorise = below_walls or structure.bandwidth**2 <= _MESH * dim
        method = lanczos.by_solves if factorise else lanczos.by_products
        found = method(matrix, min(stop, singly))
    if stop <= singly:
        return found[first:].T
    return np.hstack([found.T, _all_the_rest(matrix, found.T)])[:, first:stop]


def _below_walls(matrix: SparseArray) -> int:
    """About how many levels the rounding of far larger rows would spoil, in all but a solve."""
    diagonal, sizes = matrix.diagonal().real, abs(matrix).sum(axis=1)
    rising = sizes[np.argsort(diagonal, kind="stable")]
    ordinary = np.median(rising[rising > 0][:_LOW_ROWS])
    limit = sizes.max() / _WALL
    return int(np.count_nonzero(diagonal < limit)) if ordinary < limit else 0


def _of_chain(diagonal: Array, links: Array, first: int, stop: int) -> Array:
    """Bisection and inverse iteration, a cluster at a time. Levels far below are not needed."""
    from scipy import linalg

    # By default bisection stops at the rounding of the largest entry, which may be a wall.
    options = {"select": "i", "tol": EPS * links.min(), "lapack_driver": "stebz"}
    coupling = 2 * links.max()

    @cache
    def energy(n: int) -> float:
        return linalg.eigvalsh_tridiagonal(diagonal, links, select_range=(n, n), **options)[0]

    def within(gap: float, low: int, high: int) -> bool:
        if low < 0 or high == len(diagonal):
            return False
        return energy(high) - energy(low) <= gap * (coupling + abs(energy(high)))

    low, high = first, stop
    while within(_SEPARATED, low - 1, first) or within(_CLUSTERED, low - 1, low):
        low -= 1
    while within(_CLUSTERED, high - 1, high):
        high += 1
    cuts = [low, *(n for n in range(low + 1, high) if not within(_CLUSTERED, n - 1, n)), high]
    clusters = [
        linalg.eigh_tridiagonal(diagonal, links, select_range=(a, b - 1), **options)[1]
        for a, b in pairwise(cuts)
    ]
    return np.linalg.qr(np.hstack(clusters))[0][:, first - low : stop - low]


def _all_the_rest(matrix: SparseArray, found: Array) -> Array:
    """The eigenvectors above the columns of `found`, and orthogonal to them, by dense algebra."""
    from scipy import linalg

    dim, known = found.shape
    remedy = f"ask for at most the lowest {known}"
    require_memory(6.0 * matrix.dtype.itemsize * dim**2, "this many eigenstates", remedy)
    energies, vectors = linalg.eigh(matrix.toarray(), driver="evd")
    if known:  # A cluster may be found in part: diagonalise what is left of it.
        overlaps = vectors.conj().T @ found
        reach = np.flatnonzero(np.abs(overlaps).max(axis=1) > _NEGLIGIBLE)[-1] + 1
        left = linalg.qr(overlaps[:reach])[0][:, known:]
        lowest, mixing = np.linalg.eigh(left.conj().T * energies[:reach] @ left)
        energies = np.concatenate([lowest, energies[reach:]])
        vectors = np.hstack([vectors[:, :reach] @ (left @ mixing), vectors[:, reach:]])
    scales = lanczos.couplings(matrix).max() + np.abs(energies[1:])
    cuts = np.flatnonzero(np.diff(energies) > _DEGENERATE * scales) + 1
    return np.hstack([_localised(level) for level in np.split(vectors, cuts, axis=1)])


def _localised(level: Array) -> Array:
    """The basis of a degenerate level in which a position is diagonal, whatever rounding chose."""
    if level.shape[1] == 1:
        return level
    position = np.sqrt(np.arange(len(level)))  # Uneven, so that no mirror symmetry makes a tie.
    return level @ np.linalg.eigh(level.conj().T * position @ level)[1]
