"""The stated limits on a problem. docs/reference/problems.md lists them."""

DOCUMENT_BYTES = 4_000_000
"""A problem file or an HTTP body."""

TEXT_CHARACTERS = 200_000
"""All texts of one problem together."""

NESTING = 100
"""Brackets, calls, powers and definitions inside one another."""

EXPANDED_TERMS = 500_000
"""Names, numbers and operations, once sums, `for` and definitions are written out."""

GRID_VALUES = 100_000
"""Values of all estimates together."""

SWEEP_VALUES = 4_096
"""Combinations of the grid names that stand outside the estimates. Each is a problem of its own."""

STATES = 2_000
"""Unknowns of an ODE system, each counted as often as its order."""

DIMENSIONS = 100
"""Coordinates of the unknown of an integral equation or a PDE, besides time."""

DENSITY_DIMENSIONS = 6
"""Quantities in one density or condition."""

DERIVED_STATES = 4_000
"""What a density adds to the states of an SDE."""

POISSON_POINTS = 1_000
"""In one sum, on average."""

DOMAIN_PARTS = 256
"""Shapes, and their unions, intersections and differences."""

SUBDOMAINS = 256
NODES = 4_000
TRIANGLES = 400_000
DECOMPOSED_CORNERS = 3_000
"""Of a domain decomposition: its parts, the nodes between them, its finer mesh, and the corners of its polygons."""

EXACT_STATES = 256
"""Those of a system whose linear part is taken exactly, with dense matrices."""

COEFFICIENT_TERMS = 50_000
"""Non-zero coefficients of an ODE system, plus the operations that compute them."""

STEPS = 20_000_000
"""Steps of one sample."""

DATA_ROWS = 100_000_000
"""Rows or columns of a matrix, or entries of a vector."""

DATA_ENTRIES = 500_000_000
"""Stored entries of a matrix."""

DATA_BYTES = 2_000_000_000
"""A data file, before and after it is unpacked."""

CSV_BYTES = 100_000_000

MESH_TRIANGLES = 10_000_000
"""Once faces are cut into triangles. A mesh may list three times as many vertices."""

MESH_TEXT_BYTES = 1_000_000_000
"""An OBJ file, or an STL or PLY file in ASCII."""

FACE_CORNERS = 10_000
"""Corners of one face of a mesh."""

POLYGON_POINTS = 2_000_000

COORDINATE = 1e30
"""Of a mesh or a polygon, whose size is at least the reciprocal."""

LEAF_PAIRS = 100_000_000
"""Pairs of groups of four facets that are close enough to be checked for crossings."""

THREADS = 1024
