"""`rrmc` with the linear part taken exactly: for stiff linear systems, and for boundary value problems.

A is frozen on each cell of a mesh. The core (rust/samplers/green) samples what that leaves, through the frozen
operator's Green's function, so the estimate is unbiased on any mesh where the series converges.

balanced        the linear system in numbers, with balanced states
cells           each cell's frozen operator, and its polynomial response to what flows in
continuity      the equations that join the cells and impose the conditions
discretisation  one mesh: its control variate, its rounding error, and its samplers
refinement      refines the mesh on pilot runs, and runs on the last
"""
