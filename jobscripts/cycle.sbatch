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

# The ranks get each signal themselves. This shell must only outlive them, or the job would end
# before their checkpoint does. If SIGUSR1 comes before they exist, the variable tells them.
ended=
trap 'ended=yes' TERM
trap 'export HPCDA_SIGNALLED=yes' USR1

# shellcheck source-path=SCRIPTDIR source=site.sh
source "${HPCDA_JOBSCRIPTS:-jobscripts}/site.sh"
set -euo pipefail

# MPICH 5 names its shared memory after the job and the step, and leaves it behind when it is
# killed. A requeued job repeats those numbers, so it would meet the old messages, and fail or hang.
# shellcheck disable=SC2317 # the nodes run it
free_abandoned_memory() {
    for segment in /dev/shm/mpich_{shm,vci}_*; do
        [[ ! -O $segment ]] || grep -qsF "$segment" /proc/[0-9]*/maps || rm -f "$segment"
    done
}
if [[ ${SLURM_RESTART_COUNT:-} ]]; then
    srun --mpi=none --ntasks="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 \
        bash -c "trap '' USR1; $(declare -f free_abandoned_memory); free_abandoned_memory" || true
fi

# Hold SIGUSR1 back until hpcda is ready for it. GNU env can do that since coreutils 8.31.
hpcda=(env --block-signal=USR1 hpcda)
env --block-signal=USR1 true 2>/dev/null || hpcda=(hpcda)

status=0
launch "${hpcda[@]}" run "$@" --resume || status=$?
if ((status == 128 + $(kill -l USR1))) && [[ ! $ended ]]; then
    echo "SIGUSR1 ended hpcda as it started. It starts again, to finish one cycle." >&2
    status=0
    HPCDA_SIGNALLED=yes launch "${hpcda[@]}" run "$@" --resume || status=$?
fi

# Status 75 means that this job has finished and saved at least one more cycle.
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
