#!/bin/bash
# The scaling benchmark, on 1, 2, 4, ... of the job's tasks.
#
#   sbatch --ntasks=P jobscripts/scaling.sbatch DIR [--quick]
#
#SBATCH --job-name=hpcda-scaling
#SBATCH --ntasks=128
#SBATCH --exclusive
#SBATCH --time=01:00:00
#SBATCH --output=%x-%j.log
# shellcheck source-path=SCRIPTDIR source=site.sh
source "${HPCDA_JOBSCRIPTS:-jobscripts}/site.sh"
set -euo pipefail

folder=${1:?usage: sbatch scaling.sbatch DIR [--quick]}
shift

launch hpcda doctor # bad binding would spoil the figures, and this says so in the log
launch hpcda bench scaling --output "$folder" "$@"
