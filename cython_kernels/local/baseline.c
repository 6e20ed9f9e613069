#define EXPORTED solvers_baseline
#include "api.h"
#include "solvers.h"
