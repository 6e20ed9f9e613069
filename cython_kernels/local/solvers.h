/* The solvers, compiled once for each instruction set. */
#include "vector.h"

#include "multiply.h"

#include "krylov.h"
#include "roots.h"
#include "taper.h"

const Solvers EXPORTED = {horizontal, vertical, begin, solve, matrices, apply};
