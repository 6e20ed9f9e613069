#!/bin/bash
# One analysis of a netCDF ensemble.
#
#   sbatch jobscripts/analyse.sbatch CONFIG [hpcda options]
#
#SBATCH --job-name=hpcda-analyse
#SBATCH --ntasks=32
#SBATCH --time=00:30:00
#SBATCH --output=%x-%j.log
# shellcheck source-path=SCRIPTDIR source=site.sh
source "${HPCDA_JOBSCRIPTS:-jobscripts}/site.sh"
set -euo pipefail

launch hpcda analyse "$@"
