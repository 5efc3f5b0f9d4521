#!/bin/bash
# One study with many seeds, written to FOLDER/seed-N.h5. Site settings are in site.sh.
#   sbatch --array=1-10 jobscripts/seeds.sbatch STUDY.toml FOLDER [--set run.budget=200]...
#SBATCH --job-name=hpcmmc-seeds --array=1-10 --ntasks=4 --time=1:00:00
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

study=${1:?give STUDY.toml} folder=${2:?give a FOLDER for the results} seed=$SLURM_ARRAY_TASK_ID
mkdir -p "$folder"
run_study "$study" "$folder/seed-$seed.h5" "${@:3}" --set "run.seed=$seed"
