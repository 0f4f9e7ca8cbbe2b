"""The numbers that the solvers in JAX and the solver in C++ must agree on.

`cmake/constants.cmake` turns each line `NAME = value` into `shared::NAME`. So a value is a
number or a tuple of numbers, on one line. A name that ends in `_BY_BITS` holds one number
for float64 and then one for float32.
"""

# The stopping rule. In a row's unit: the largest constant that is a residue of rounding,
# and the floor that stands in for it.
RESIDUE_BY_BITS = (1e-11, 1e-6)
FLOOR_BY_BITS = (1e-3, 1e-1)
# A ray needs a feasible point. Its terms count only up to this size of x, in its units,
# and up to so many times their row's constant. Beyond that only a share of them counts.
REACH = 10
FAR_TERMS_BY_BITS = (1e-6, 1e-3)

# Certificates. One rules out solutions up to the data's size divided by the strictness.
STRICTNESS_BY_BITS = (1e-7, 1e-5)
# The data's own rounding may leave one off by so many eps, and the method's by the second
# number. It then need meet only LENIENCE.
CERTIFICATE_ROUNDING = 8
LEAST_VIOLATION = 1e-12
LENIENCE = 1e-3
# A smaller margin proves nothing: in eps of the arithmetic, and of the data.
MARGIN_NOISE = 100
MARGIN_ROUNDING = 16
# Entries below a level, as a share of the largest, count as noise. The levels fall in turn.
FIRST_LEVEL = 1e-3
NEXT_LEVEL = 0.05
LEVELS = 16
CANCELLED = 1e-2  # the share of a row's terms that the entries above the level may leave
KEPT_MARGIN = 0.5  # the share of the margin that they must earn
# The margin must be so many times what a slide along a cone's curve could earn. An entry
# slides by at most the second number times its own size.
CURVE_SAFETY = 2
MOST_SLIDE = 100
LEAST_CURVED_TERMS = 4  # in slides; a row with less could be the whole violation

# Equilibration.
SWEEPS = 10
SPREAD = 1e3  # how far above the smallest size another may count towards the typical one
NO_BOUND = 1e30  # stands in for +inf, unless b holds something larger

# How far below zero rounding may take an eigenvalue of a P with a unit diagonal.
INDEFINITE_IN_EPS = 1e4
LEAST_INDEFINITE = 1e-4

# Lifting. Room below the first share is rounding. The second keeps t finite where every x_i
# is masked.
NO_ROOM = 4e-15
ROOMIEST = 1e6

# Linear systems. With the first shift, any order of elimination is stable enough to refine.
UNPIVOTED_SHIFT_BY_BITS = (1e-8, 1e-6)
# The ladder of shifts ends near eps², since an equation that is thin by σ gives the
# optimality conditions an eigenvalue of σ².
SHIFTS_64 = (1.1e-11, 3.7e-17, 1.2e-22, 4e-28)
SHIFTS_32 = (1.4e-5, 5.4e-8, 2e-10, 7.7e-13)
MAX_REFINEMENTS = 12
SLOWEST_RATE = 0.3  # of refinement; a slower one is left to the next shift
SETTLED = 1e-2  # a step of refinement, relative to the solution
SOLVE_ROUNDING = 8  # the most that rounding explains, in eps times a row's terms
# Rounding may have made a curvature of so many eps of P's terms: the arithmetic's, and
# the data's.
FLAT_NOISE = 32
FLAT_ROUNDING = 4
# Where a system has no solution, directions that are weaker than this shift are held fixed.
HOLDING_SHIFT_BY_BITS = (1e-7, 1e-4)
HOLDING_FILTERS = 4
HOLDING_PASSES = 5
# A pivoted matrix has room for so many rows of A, and so many more for each variable.
SPARE_ROWS = 128
ROWS_PER_VARIABLE = 3

# The interior point method.
MOST_BARRIER_STEPS = 100  # of one run
COLD_SHARE = 1e-2  # of a warm start
TO_BOUNDARY = 0.99  # the share of the way that a step goes
SHORTEST_STRIDE = 1e-8  # a shorter step is a stall
# A proximal term in x makes the matrix definite. It is a share of the weight that the
# barrier gives to a variable of the same size, at no less than the second μ.
PROXIMAL_X = 1e-8
LEAST_PROXIMAL_MU = 1e-4  # or x would drift where it is free

CLARABEL_EFFORTS = 3  # runs of Clarabel, each with tighter settings

# The polish.
POLISH_STEPS = 20
POLISHED = 1e-14  # an error of the rule that no further step is worth
INEXACT = 1e-4  # the share of the residual that a step may leave
RESIDUAL_NOISE = 4  # in eps
STUCK = 0.1  # the share by which a stalled step changes a slight residual
KINK_GROWTH = 4  # of the residual, which shows that a step has changed the active set
SLIGHT = 0.03  # a residual that the curve of a cone can cause as well
PAST_KINK = 1e-4  # the residual at which a shortened step aims to end
# After a stall a step may be longer than the full one, in search of a kink.
SHORTEST_STEP = 1e-15
LONGEST_STEP = 16777216.0

# The kernel's operations, and the bits of its flags.
SOLVE = 0
INVERT = 1
INVERT_TRANSPOSED = 2
HAS_P = 1
HAS_SLOPES = 2
HAS_START = 4
CHECKS_CONVEXITY = 8
P_IS_SPARSE = 16
A_IS_SPARSE = 32
MAY_ASK_CLARABEL = 64
ASKS_ONLY_CLARABEL = 128
HAS_SMOOTHING = 256
HAS_LIMITS = 512
MAY_DECLINE = 1024
# The count of added variables is in the bits from here on. Stored exports make this call
# too, so it cannot gain an attribute.
ADDED_SHIFT = 32
