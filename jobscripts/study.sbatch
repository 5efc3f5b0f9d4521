#!/bin/bash
# Any study, requeued until it is done. Site settings are in site.sh.
#   sbatch jobscripts/study.sbatch STUDY.toml OUT.h5 [--set run.seed=3]...
#SBATCH --job-name=hpcmmc --ntasks=8 --time=4:00:00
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

run_study "${1:?give STUDY.toml}" "${2:?give OUT.h5}" "${@:3}"
