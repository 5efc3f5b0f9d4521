"""What a run keeps on disk: the result file, the log of evaluations and the lock."""
