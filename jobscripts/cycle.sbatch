#!/bin/bash
# A cycling run of any length. Five minutes before the time limit it is signalled, writes a
# checkpoint and requeues itself. Allow more than that if a cycle and a checkpoint take longer.
# After a node failure SLURM requeues it, and it goes on from the last of [checkpoint] every.
#
#   sbatch jobscripts/cycle.sbatch CONFIG [hpcda options]
#
#SBATCH --job-name=hpcda-cycle
#SBATCH --ntasks=32
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=%x-%j.log
# shellcheck source-path=SCRIPTDIR source=site.sh
source "${HPCDA_JOBSCRIPTS:-jobscripts}/site.sh"
set -euo pipefail

# The ranks get each signal themselves. This shell must only outlive them, or the job would end
# before their checkpoint does.
ended=
trap 'ended=yes' TERM
trap : USR1

status=0
launch hpcda run "$@" --resume || status=$?

# SIGTERM means scancel, which must not bring the job back, or that SLURM requeues it anyway.
if ((status == 75)) && [[ ! $ended ]]; then
    job=$SLURM_JOB_ID
    if [[ ${SLURM_ARRAY_TASK_ID:-} ]]; then
        job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID # the plain number can mean the whole array
    fi
    echo "Requeueing job $job." >&2
    scontrol requeue "$job"
fi
exit "$status"
