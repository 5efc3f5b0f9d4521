#!/bin/bash
# A study whose solver is parallel: RANKS ranks share each solve. Site settings are in site.sh.
#   sbatch jobscripts/pde.sbatch STUDY.toml OUT.h5 RANKS [--set model.parameters.cells=2048]...
#SBATCH --job-name=hpcmmc-pde --ntasks=128 --time=12:00:00
#SBATCH --requeue --open-mode=append
set -eo pipefail
# SLURM runs a copy of this file, so ask it where the original and its neighbours are.
unset "${!SQUEUE_@}"
for pause in 1 4 15 60 120 0; do
    submitted=${HPCMMC_JOBSCRIPTS:-$(squeue -h -j "$SLURM_JOB_ID" -o %o)} && break
    sleep $pause
done
jobscripts=${HPCMMC_JOBSCRIPTS:-$(dirname "${submitted%%.sbatch*}")}
source "$jobscripts/run-study.sh"

# A group is a block of neighbouring ranks: keep each block on as few nodes as can be.
export SLURM_DISTRIBUTION=block
run_study "${1:?give STUDY.toml}" "${2:?give OUT.h5}" \
    --set "model.ranks=${3:?give the RANKS of one solve}" "${@:4}"
