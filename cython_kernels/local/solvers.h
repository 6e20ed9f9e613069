/* The solvers, compiled once for each instruction set. Each header needs those before it. */
#include "vector.h"

#include "multiply.h"

#include "krylov.h"
#include "reduce.h"
#include "select.h"
#include "shifted.h"
#include "taper.h"

#include "direct.h"

#include "choose.h"

const Solvers EXPORTED = {
    horizontal, vertical, tally, keep, choose, takes_krylov, begin, solve,
    site_work, prepare, analyse, blend, rows_times,
};
