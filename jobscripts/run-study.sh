# Shared by the job scripts, which set $jobscripts to this folder. Site settings are in site.sh.
source "$jobscripts/site.sh"
[[ ! -x $VENV/bin/hpcmmc ]] || PATH=$VENV/bin:$PATH

# run_study STUDY.toml OUT.h5 [hpcmmc options]: work until the time limit nears, then requeue.
run_study() {
    local study=$1 output=$2 status=0
    shift 2
    # An array's own number would stand for all of its tasks.
    local job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
    job=${job:-$SLURM_JOB_ID}

    # MPICH 5 names its shared memory after the job step, and cannot start on what a killed step
    # has left. Step numbers begin again after a requeue, so use up those of the earlier tries.
    for _ in $(seq "${SLURM_RESTART_COUNT:-0}"); do srun --nodes=1 --ntasks=1 true; done

    local end left=$((365 * 86400))
    end=$(SLURM_TIME_FORMAT=%s squeue -h -j "$job" -o %e)
    [[ ! $end =~ ^[0-9]+$ ]] || left=$((end - $(date +%s)))
    local margin=$((left / 4 < MARGIN ? left / 4 : MARGIN))
    local walltime=$((left - margin)) clock
    printf -v clock %d:%02d:%02d $((walltime / 3600)) $((walltime / 60 % 60)) $((walltime % 60))

    # A model in compiled code may not heed --walltime. Then `timeout` leaves time to requeue.
    SECONDS=0
    timeout $((left - margin / 4)) "${LAUNCH[@]}" \
        hpcmmc run "$study" -o "$output" --resume --walltime "$clock" "$@" || status=$?
    ((status < 124 || SECONDS < walltime * 9 / 10)) || status=75

    # A job that was cancelled stops with 75 too, and must stay cancelled.
    if ((status == 75)) && [[ $(squeue -h -j "$job" -o %T) == RUNNING ]]; then
        if ((${SLURM_RESTART_COUNT:-0} < MAX_REQUEUES)); then
            echo "$output is unfinished: requeueing job $job" >&2
            scontrol requeue "$job"
        else
            echo "$output is unfinished after $MAX_REQUEUES requeues: submit it again" >&2
        fi
    fi
    return $status
}
