#!/usr/bin/env bash
# Usage: sbatch jobs/sweep.sbatch MODEL --table FILE.csv -o DIR [FLAGS of pbt-mpi online]
# Writes one reduced model for each row of the table, and DIR/summary.csv.
#SBATCH --job-name=pbt-sweep
#SBATCH --ntasks=16
#SBATCH --time=00:30:00
set -euo pipefail
read -ra launch <<<"${PBT_LAUNCHER:-mpirun}"

exec "${launch[@]}" -n "$SLURM_NTASKS" "${PBT_PROGRAM:-pbt-mpi}" online "$@"
