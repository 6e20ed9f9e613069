#!/bin/bash
# One cycling run for each line of a file, as a job array. Each requeues itself as needed.
#
#   sbatch --array=1-N jobscripts/sweep.sbatch CONFIG CHANGES DIR [hpcda options]
#
# A line of CHANGES holds settings with no blanks inside them, such as
#   inflation.multiplicative=1.05 ensemble.size=40
# Empty lines and comments do not count. The results of line k go to DIR/k.
#
#SBATCH --job-name=hpcda-sweep
#SBATCH --ntasks=4
#SBATCH --time=02:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=%x-%A_%a.log
# shellcheck source-path=SCRIPTDIR source=site.sh
source "${HPCDA_JOBSCRIPTS:-jobscripts}/site.sh"
set -euo pipefail

usage="usage: sbatch --array=1-N sweep.sbatch CONFIG CHANGES DIR [hpcda options]"
config=${1:?$usage} changes=${2:?$usage} folder=${3:?$usage} task=${SLURM_ARRAY_TASK_ID:?$usage}
shift 3

mapfile -t lines < <(sed -E 's/\r$//; s/(^|[[:space:]])#.*//; /^[[:space:]]*$/d' -- "$changes")
if ((task < 1 || task > ${#lines[@]})); then
    echo "$changes has no line $task. Submit with --array=1-${#lines[@]}." >&2
    exit 2
fi
read -ra settings <<<"${lines[task - 1]}"

exec bash "$HPCDA_JOBSCRIPTS/cycle.sbatch" \
    "$config" --output "$folder/$task" "$@" "${settings[@]/#/--set=}"
