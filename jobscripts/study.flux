#!/bin/bash
# A study under Flux. NOT RUN under Flux itself: this follows the manual of flux-core.
# Copy it beside study.toml, edit it, and `flux batch study.flux`. Submit it again while it ends
# with 75.
# flux: -n 64 -t 4h --signal=USR1@10m

# module load gcc openmpi python
# source ~/hpcmmc-env/bin/activate

# At the limit Flux sends SIGALRM, and SIGKILL after kill-timeout, by default 5 s. So --signal asks
# for SIGUSR1 ten minutes earlier. That may reach this shell too, which must outlive it.
trap : USR1

flux run -n 64 hpcmmc run study.toml -o out.h5 --resume --walltime 3:55:00
