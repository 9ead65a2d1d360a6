#!/usr/bin/env bash
# Usage: sbatch jobs/strong-scaling.sbatch PROBLEM DIR [FLAGS of pbt-mpi offline]
# Runs one problem on 1, 2, 4, ... ranks and on all, for `benchmarks/scaling.py DIR/*.json`.
#SBATCH --job-name=pbt-strong
#SBATCH --ntasks=16
#SBATCH --exclusive
#SBATCH --time=04:00:00
set -euo pipefail
read -ra launch <<<"${PBT_LAUNCHER:-mpirun}"
problem=${1:?give PROBLEM and DIR} folder=${2:?give PROBLEM and DIR}

mkdir -p "$folder"
for ((power = 1; power < 2 * SLURM_NTASKS; power *= 2)); do
  ranks=$((power < SLURM_NTASKS ? power : SLURM_NTASKS))
  echo "$ranks rank(s)" >&2
  "${launch[@]}" -n $ranks "${PBT_PROGRAM:-pbt-mpi}" offline "$problem" \
    -o "$folder/ranks-$ranks.h5" --json "${@:3}" >"$folder/ranks-$ranks.json"
done
