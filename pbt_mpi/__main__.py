"""`python -m pbt_mpi`."""

from pbt_mpi.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
