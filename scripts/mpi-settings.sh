# Sourced by whatever starts ranks. A value that the caller has set is kept.
# `ranks`, if set, is how many ranks are about to start.
# Open MPI 4 reads OMPI_*, Open MPI 5 also PRTE_*, and other MPI libraries ignore both.

set_default() { [[ -n ${!1+set} ]] || export "$1=$2"; }

set_default OMPI_ALLOW_RUN_AS_ROOT 1
set_default OMPI_ALLOW_RUN_AS_ROOT_CONFIRM 1
set_default OMPI_MCA_rmaps_base_oversubscribe 1
set_default PRTE_MCA_rmaps_default_mapping_policy :oversubscribe

if [[ -z ${SLURM_JOB_ID:-}${PBS_JOBID:-}${LSB_JOBID:-}${PE_HOSTFILE:-} ]]; then
  # One machine: use shared memory alone, and start no daemon beside a single process.
  set_default OMPI_MCA_pml ob1
  set_default OMPI_MCA_btl self,vader
  set_default OMPI_MCA_ess_singleton_isolated 1
  # A waiting rank must give way where ranks outnumber cores. Elsewhere that only slows MUMPS,
  # which looks for messages at every front. OMP_* would change the answer of nproc.
  if ((${ranks:-1} > $(env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc))); then
    set_default OMPI_MCA_mpi_yield_when_idle 1
  fi
  # Runs side by side would otherwise all be pinned to the first cores.
  set_default OMPI_MCA_hwloc_base_binding_policy none
  set_default PRTE_MCA_hwloc_default_binding_policy none
fi
