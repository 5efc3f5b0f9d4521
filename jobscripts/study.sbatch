#!/bin/bash
# Any study, requeued until it is done. Site settings are in site.sh.
#   sbatch jobscripts/study.sbatch STUDY.toml OUT.h5 [--set run.seed=3]...
#SBATCH --job-name=hpcmmc --ntasks=8 --time=4:00:00
#SBATCH --requeue --open-mode=append
set -eo pipefail
# SLURM runs a copy of this file, so ask it where the original and its neighbours are.
submitted=$(squeue -h -j "$SLURM_JOB_ID" -o %o)
jobscripts=${HPCMMC_JOBSCRIPTS:-$(dirname "${submitted%%.sbatch*}")}
source "$jobscripts/run-study.sh"

run_study "${1:?give STUDY.toml}" "${2:?give OUT.h5}" "${@:3}"
