#!/bin/bash
# Your model's forecast of each member, as a job array. {member} becomes 001, 002, ...
# forecast-then-analyse.sh submits this along with the analysis.
#
#   sbatch --array=1-N jobscripts/forecast.sbatch ./model start/{member}.nc prior/{member}.nc
#
#SBATCH --job-name=hpcda-forecast
#SBATCH --ntasks=1
#SBATCH --time=01:00:00
#SBATCH --output=%x-%A_%a.log
# shellcheck source-path=SCRIPTDIR source=site.sh
source "${HPCDA_JOBSCRIPTS:-jobscripts}/site.sh"
set -euo pipefail

usage="usage: sbatch --array=1-N forecast.sbatch COMMAND..."
: "${1:?$usage}"
printf -v member %03d "${SLURM_ARRAY_TASK_ID:?$usage}"

launch "${@//'{member}'/$member}"
