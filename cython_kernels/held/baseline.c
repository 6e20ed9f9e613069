#define EXPORTED move_baseline
#include "api.h"
#include "move.h"
