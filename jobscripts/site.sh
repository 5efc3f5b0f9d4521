# ============================ SITE SETTINGS: edit this file alone ============================
# Give the account, partition, size and time to sbatch: sbatch -A myproject -n 256 -t 12:00:00 ...

# The modules that hpcmmc was installed against:
# module load gcc openmpi petsc python

# The Python environment that holds hpcmmc. If there is none here, the one on PATH is used.
VENV=${HPCMMC_VENV:-$jobscripts/../.venv}

# How ranks are started. Add --mpi=pmix (Open MPI) or --mpi=pmi2 (MPICH) if the site's default
# does not fit. Some SLURM releases do not pass --cpus-per-task on by themselves.
LAUNCH=(srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}")

# Seconds of the time limit that are kept for starting and saving; never over a quarter of it.
MARGIN=120

# A study that is still unfinished after this many requeues is left for a person to look at.
MAX_REQUEUES=50
