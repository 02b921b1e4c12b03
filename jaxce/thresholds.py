"""The sizes at which jaxce changes how it works, each with its reason.

None changes what is computed, beyond an error that is reported. Other modules read them as
``thresholds.NAME`` when they run, so a test can lower one to reach the path for a large grid.
"""

import math

from jaxce.grid import Grid

# Memory

# The least that each job needs for each cell, so that nothing that would fit is refused: a fit,
# the maps for a known covariance, and the data and results alone.
FIT_BYTES_PER_CELL, KRIGING_BYTES_PER_CELL, DATA_BYTES_PER_CELL = 500, 400, 80
BYTES_PER_BAND = 40  # Each band's mean is a term of the trend, which is held at every cell.
POSTERIOR_BYTES_PER_CELL = 1500  # One chain keeps its torus and the derivatives on it.
# Beyond this, memory counts for more than time: fewer neighbours, and less work side by side.
HUGE_GRID_CELLS = 2**22
# The most entries that are solved for at once. The iteration keeps about ten copies of them.
ENTRIES_PER_SOLVE = 2**24
# One dense matrix of this many cells takes 2 GB, and a fit needs several.
DENSE_CELLS = 16384
# The last two samplers of at most this torus are kept, which takes 134 MB.
REMEMBERED_TORUS_CELLS = 2**23
# For conditional draws, a torus is worth its cost up to about 40 times the grid, or a few million
# cells. Beyond that the samplers that need no torus are faster.
WORTHWHILE_TORUS_BYTES, WORTHWHILE_TORUS_BYTES_PER_CELL = 4e8, 4000
# EM's torus may have this many times the grid's cells, or this many cells if that is more.
PADDED_TORUS_RATIO, PADDED_TORUS_CELLS = 12, 2**18
# The coarse level of a tiled fill is kriged in one process. Beyond this its lattice gets wider.
COARSE_LEVEL_CELLS = 2**21
TILE_CELLS = 2**20  # Of a tile whose size the user left open, in all its layers.

# Time

# Up to here the compiler's costliest passes take longer than they save.
QUICK_COMPILATION_CELLS = 2**18
# Transforms of more cells than this leave the cache, and are faster one at a time.
CACHED_TRANSFORM_CELLS = 2**16
# A product across evenly spaced layers is faster by FFT than by their matrix beyond this many.
DENSE_LAYERS = 150
# EM and the Gibbs step invert a matrix among the layers at every frequency. With this many, one
# gradient on a torus of 100 x 100 cells takes two or three seconds.
TORUS_LAYERS = 64
# Beyond this, enough cells lie away from the borders for their rows of the factor to be shared.
TWIN_CELLS = 2**12
# Up to here the iterations that noise adds cost less than compiling a preconditioner against it.
NOISY_FACTOR_CELLS = 2**12
# Up to here the circulant's inverse preconditions well enough, and needs no search for neighbours.
TINY_GRID_CELLS = 64
# Up to here a Cholesky factor takes milliseconds, so ``observe``, the leave-one-out densities and
# the profile intervals use one, and are exact.
QUICK_CHOLESKY_CELLS = 512
# On a larger grid the Hessian for the standard errors would cost as much as the fit.
HESSIAN_CELLS = 2**16
# A smaller scene often has a flat ridge, where a rough information would end the ascent too soon.
ROUGH_INFORMATION_CELLS = 2**16
# Rows of Vecchia's likelihood: for starting values, and for telling candidates apart.
STARTING_ROWS, COMPARING_ROWS = 6000, 50_000
# The rows from which the automatic model of a stack is estimated. More would change no map.
STACK_ROWS = 5 * STARTING_ROWS
# The same for proposed regions, whose rows each cost about four stationary ones.
REGION_ROWS = 3 * STARTING_ROWS
# Each profile interval takes some twenty steps on the starting rows. A model with more parameters,
# such as the automatic one of a stack, would need minutes for them all.
PROFILED_PARAMETERS = 12
# In a layer with more sites, those rows use few of the lags, and only these are evaluated.
LISTED_LAG_SITES = 2**15
# Beyond this, those rows are so small a share of the data that the rough parts are favoured.
EVEN_SAMPLE_DATA = 2**18
# Beyond this, a smaller torus for a covariance that dies out saves more than its compilation costs.
SHORT_TABLE_CELLS = 2**19
# By number of axes, the sides of the grids on which small scenes share their compiled programs.
# On a larger scene the further cells would cost more than a compilation.
CANVAS_SIDES = {1: (128, 512, 2048, 8192), 2: (16, 32, 64, 96, 150)}
# Each step of a fit transforms a nonstationary model's torus once per parameter and pair of
# components, so it gets a smaller one than a single computation does.
FITTED_OVERSAMPLING_CELLS = 2**20
# With proposed regions, the torus of a small scene stays so small that a step takes about a second.
PROPOSED_OVERSAMPLING_CELLS = 2**17
# EM uses its Vecchia factor only to precondition. In a study on a small grid, making it is the main
# cost, so it gets fewer neighbours.
SMALL_STUDY_CELLS, SMALL_STUDY_NEIGHBOURS = 2**12, 12
# Up to here scattered points have their exact dense matrix, which is factorised within a second.
DENSE_POINTS = 3000
# Beyond so many operations, their squared number times the targets', iterations are faster.
DENSE_OPERATIONS = 2e12
POINT_MAP_BYTES_PER_CELL = 800  # The least that a cell of their map needs.
# Of more points, so many keep their dense matrix, and carry the long range for the others.
DENSE_ROOTS = 1024
# A chain takes some ten thousand gradients, and beyond this Vecchia's are much the cheaper.
EXACT_POSTERIOR_POINTS = 1000
# The Vecchia neighbours of a point, in a preconditioner or a likelihood.
POINT_NEIGHBOURS = 24
# The rows of Vecchia's likelihood from which the model of many points is estimated.
POINT_ROWS = 4 * STARTING_ROWS
# A family's stand-ins are noisy, which weakens that likelihood. Up to here they get the exact one.
EXACT_FAMILY_POINTS = 100_000
# The cells of a raster to which the model of a tiled fill is fitted.
TILED_FIT_CELLS = POINT_ROWS


def tile_side(shape: tuple[int, ...]) -> int:
    """Return the side of the tiles for a raster of this shape, whose last two axes are its map."""
    return max(math.isqrt(TILE_CELLS // math.prod(shape[:-2])), 32)


def parent_count(points: int, ndim: int) -> int:
    """Return on how many earlier points the field at a point beyond the roots is regressed.

    Very many points in a plane get fewer, since the regressions are then the main cost.
    """
    return 40 if ndim > 2 else 30 if points <= 2**18 else 20


def dense_cavities(scattered: bool) -> int:
    """Return up to how many data a sweep of expectation propagation inverts their matrix."""
    return DENSE_POINTS if scattered else 1500


def bytes_per_cell(estimating: bool, in_parts: bool) -> int:
    """Return the memory that a fill needs for each cell of the data.

    If it works on only a part at a time, that part is checked when it is known.
    """
    if in_parts:
        return DATA_BYTES_PER_CELL
    return FIT_BYTES_PER_CELL if estimating else KRIGING_BYTES_PER_CELL


def neighbour_count(grid: Grid, layered: bool = False) -> int:
    """Return the number of Vecchia neighbours per cell for this grid.

    A large grid gets fewer, since it gains more from a cheaper factor than it loses in iterations.
    A ``layered`` one needs them all, to share among its layers.
    """
    if grid.ndim == 1:
        return 12
    return 12 if grid.size > HUGE_GRID_CELLS and not layered else 24 if grid.size > 2**15 else 30


def probe_count(cells: int) -> int:
    """Return the number of random probes for scoring.

    A small grid gets more, since they cost next to nothing there.
    """
    return 16 if cells <= 2**14 else 8 if cells <= 2**16 else 4


def draws_per_batch(cells: int) -> int:
    """Return the number of draws that are solved for together.

    They are enough to share look-ups, and few enough to fit in memory.
    """
    return 1 if cells > HUGE_GRID_CELLS else 4 if cells > 2**12 else 16
