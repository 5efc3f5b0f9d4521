# Shared by the job scripts, which set $jobscripts to this folder. Site settings are in site.sh.
# After `sbatch --export=NONE`, srun would hide from its tasks what site.sh sets up.
export SLURM_EXPORT_ENV=ALL
source "$jobscripts/site.sh"
[[ ! -x $VENV/bin/hpcmmc ]] || export PATH=$VENV/bin:$PATH

# An array's own number would stand for all of its tasks.
this_job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
this_job=${this_job:-$SLURM_JOB_ID}

# patiently COMMAND...: a busy controller lets requests time out, so try for some minutes.
patiently() {
    local pause
    for pause in 1 2 4 8 15 30 60 120; do
        "$@" && return
        sleep $pause
    done
    "$@"
}

# own_job FORMAT: what squeue says of this job, whatever filters the user has set.
own_job() (
    unset "${!SQUEUE_@}"
    SLURM_TIME_FORMAT=%s patiently squeue -h -j "$this_job" -o "$1"
)

# A job that was cancelled stops with 75 too, and must stay cancelled.
requeue_if_running() {
    [[ $(own_job %T) == RUNNING ]] || return 0
    echo "$1 is unfinished: requeueing job $this_job" >&2
    # After `sbatch --no-requeue` another try is of no use.
    scontrol requeue "$this_job" || [[ $(scontrol show job "$this_job") == *" Requeue=0 "* ]]
}

# MPICH 5 names its shared memory after the job step, and cannot start on what a killed step has
# left. Step numbers begin again after a requeue, so remove what no process of this user has mapped.
remove_stale_memory() {
    srun --nodes="$SLURM_JOB_NUM_NODES" --ntasks="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 \
        bash -c '
        for file in $(find /dev/shm -maxdepth 1 -user "$UID" -mmin +0.05 \
            \( -name "mpich_shm_*" -o -name "mpich_vci_*" \)); do
            grep -qsF "$file" /proc/[0-9]*/maps || rm -f "$file"
        done'
}

# run_study STUDY.toml OUT.h5 [hpcmmc options]: work until the time limit nears, then requeue.
run_study() (
    local study=$1 output=$2 status=0 requeues=${SLURM_RESTART_COUNT:-0}
    shift 2
    ((requeues == 0)) || remove_stale_memory || true

    local end left=$((365 * 86400))
    end=$(own_job %e)
    [[ ! $end =~ ^[0-9]+$ ]] || left=$((end - $(date +%s)))
    local margin=$((left / 4 < MARGIN ? left / 4 : MARGIN))
    local walltime=$((left - margin)) clock
    printf -v clock %d:%02d:%02d $((walltime / 3600)) $((walltime / 60 % 60)) $((walltime % 60))

    # srun must end all ranks when one dies, or the rest wait for it until the time limit. It then
    # reports its own kill for a clean stop too, so hpcmmc writes the true status in a file.
    note=$output.status-$this_job
    [[ $note == /* ]] || note=$PWD/$note
    trap 'rm -f "$note"' EXIT
    true 2>/dev/null >"$note" || true # hpcmmc will say what is wrong with the folder
    # A model in compiled code may not heed --walltime. Then `timeout` leaves time to requeue.
    SECONDS=0
    SLURM_KILL_BAD_EXIT=1 HPCMMC_STATUS_FILE=$note \
        timeout --kill-after=$((margin / 8 + 1)) $((left - margin / 4)) "${LAUNCH[@]}" \
        hpcmmc run "$study" -o "$output" --resume --walltime "$clock" "$@" || status=$?
    local noted
    if read -r noted 2>/dev/null <"$note"; then
        status=$noted
    elif ((status >= 124 && SECONDS >= walltime * 9 / 10)); then
        status=75
    fi

    if ((status == 75 && requeues < MAX_REQUEUES)); then
        patiently requeue_if_running "$output"
    elif ((status == 75)); then
        echo "$output is unfinished after $MAX_REQUEUES requeues: submit it again" >&2
    fi
    return $status
)
