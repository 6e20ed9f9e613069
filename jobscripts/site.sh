# shellcheck shell=bash
# Source this before sbatch. Every job sources it again, and needs no other change for a site.

# ======================================= SITE SETTINGS =======================================
# export SBATCH_ACCOUNT=my-project
# export SBATCH_PARTITION=compute
# module load python mpich
# source "$HOME/hpcda-venv/bin/activate"

# pmi2 for MPICH and Intel MPI, pmix for Open MPI, cray_shasta for Cray MPICH. `srun --mpi=list`
# shows what the site has.
: "${HPCDA_SRUN_MPI:=pmi2}"
# ==================================== END OF SITE SETTINGS ===================================

# sbatch runs a copy of each script, which cannot tell where the others are.
HPCDA_JOBSCRIPTS=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
export HPCDA_JOBSCRIPTS

# Run a command on the job's tasks. --kill-on-bad-exit would turn status 75 into that of a killed
# task, so --wait ends the ranks that a lost one leaves behind. --mpi replaces the tasks'
# SLURM_MPI_TYPE, so hpcda is told the site's own value, which a model's launcher gets back.
launch() {
    HPCDA_SITE_MPI_TYPE=${SLURM_MPI_TYPE:-} \
        srun --mpi="$HPCDA_SRUN_MPI" --kill-on-bad-exit=0 --wait=10 "$@"
}
