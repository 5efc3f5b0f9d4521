# What with-slurm and with-hosts share. The script starts again as the first process of namespaces
# of its own, so that the kernel removes every daemon, job and file when it ends or is killed.
if (($$ != 1)); then
    setpriv --pdeathsig KILL \
        unshare "${namespaces[@]}" --mount --ipc --pid --mount-proc --kill-child "$0" "$@"
    exit
fi
trap 'exit 130' INT TERM # a first process has no default handlers
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /dev/shm
home=/run/slurm
mkdir "$home"
PATH=$PATH:/usr/sbin
export SLURM_CONF=$home/slurm.conf

# await COMMAND...: until it succeeds, for a minute at most.
await() {
    for _ in {1..300}; do
        "$@" && return
        sleep 0.2
    done
    tail "$home"/*.log >&2
    return 1
}
nodes_are_idle() { [[ $(sinfo -h -o %t 2>/dev/null) == idle ]]; }

# start_controller: munged and slurmctld, with the lines on standard input added to slurm.conf.
start_controller() {
    mkdir "$home/state"
    cat - >"$SLURM_CONF"
    cat >>"$SLURM_CONF" <<CONF
ClusterName=local
SlurmUser=root
# A requeued job waits until its credential has expired.
AuthInfo=socket=$home/munge,cred_expire=10
StateSaveLocation=$home/state
SlurmctldPidFile=$home/slurmctld.pid
MailProg=/bin/true
MpiDefault=pmi2
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ReturnToService=2
# For the login that --export=NONE makes, on a busy machine.
GetEnvTimeout=60
# A node claims more CPUs than it may have, so that jobs run side by side.
SlurmdParameters=config_overrides
PartitionName=local Nodes=ALL Default=YES MaxTime=INFINITE State=UP
CONF
    (umask 077 && head -c 128 /dev/urandom >"$home/key")
    munged --foreground --force --key-file="$home/key" --socket="$home/munge" \
        --pid-file="$home/munge.pid" --seed-file="$home/seed" 2>"$home/munge.log" &
    await test -S "$home/munge"
    slurmctld -D >"$home/slurmctld.log" 2>&1 &
}
