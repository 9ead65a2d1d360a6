#!/usr/bin/env bash
# Usage: sbatch jobs/server.sbatch MODEL [FLAGS of pbt-mpi serve]
# Listens on a free port of the node's loopback; the log gives the node, the port and the token file.
# It stops cleanly before its time limit, or on `scancel --batch --signal=USR1 JOB`.
#SBATCH --job-name=pbt-server
#SBATCH --nodes=1
#SBATCH --ntasks=4
#SBATCH --time=08:00:00
#SBATCH --signal=B:USR1@60
set -euo pipefail
read -ra launch <<<"${PBT_LAUNCHER:-mpirun}"

echo "node: $SLURMD_NODENAME" >&2
# The launcher takes this shell's place, so it gets SIGUSR1 and hands it on to the ranks.
exec "${launch[@]}" -n "$SLURM_NTASKS" "${PBT_PROGRAM:-pbt-mpi}" serve --port 0 "$@"
