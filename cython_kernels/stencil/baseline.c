#define EXPORTED sweep_baseline
#include "api.h"
#include "sweep.h"
