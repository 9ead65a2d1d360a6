#!/usr/bin/env bash
# Usage: benchmarks/growth.sh RANKS SIZE…
# Time and memory of the offline phase of stokes-regions, at tolerance 1e-5, against N.
set -euo pipefail

root=$(dirname "$(dirname "$(readlink -f "$0")")")
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT

for size in "${@:2}"; do
  "$root/scripts/run" example stokes-regions "$folder/$size" --size "$size" >/dev/null
  "$root/scripts/run" -n "$1" offline "$folder/$size/problem.toml" -o "$folder/model.h5" \
    --tolerance 1e-5 --json --quiet | "$root/.venv/bin/python" -c '
import json, sys
run = json.load(sys.stdin)
print({key: run[key] for key in ("states", "ranks", "basis_size", "factorizations")},
      "MB per rank:", [round(peak) for peak in run["peak_memory_mb"]],
      "seconds:", {phase: round(seconds, 1) for phase, seconds in run["timings"].items()})'
done
